{{- /* What "placer secrets init" makes. Whatever is in the cluster already is kept. */}}
{{- if and .Values.security.enabled (not .Values.security.existingSecret) }}
{{- $name := include "placer.name" . }}
{{- $secrets := dict }}
{{- range list "authority" "node" "admin" "mover" "metrics" }}
{{- $_ := set $secrets . (lookup "v1" "Secret" $.Release.Namespace (printf "%s-%s" $name .) | dig "data" dict) }}
{{- end }}
{{- $authority := $secrets.authority }}
{{- $node := $secrets.node }}
{{- if and $node (not $authority) }}
{{- fail (printf "the Secret %s-authority is gone, and a new authority would cut the running nodes off from each other: restore it, or set security.existingSecret" $name) }}
{{- end }}

{{- $service := printf "%s.%s.svc" $name .Release.Namespace }}
{{- $hosts := list "placer.internal" "localhost" $name (trimSuffix ".svc" $service) $service (printf "%s.%s" $service .Values.clusterDomain) (printf "*.%s" (include "placer.domain" .)) }}
{{- $hosts = concat $hosts .Values.security.hosts }}
{{- $issuedFor := printf "%d %s" (int .Values.security.renewal) (join " " $hosts) | b64enc }}
{{- /* etcd has its own authority, since a certificate is all that it asks for. */}}
{{- range $ca, $leaf := dict "ca" "tls" "etcd-ca" "etcd" }}
{{- $caCert := printf "%s.crt" $ca }}
{{- $caKey := printf "%s.key" $ca }}
{{- if not (hasKey $authority $caCert) }}
{{- $new := genCA (printf "placer %s %s" $ca (randAlphaNum 8)) 7300 }}
{{- $_ := merge $authority (dict $caCert (b64enc $new.Cert) $caKey (b64enc $new.Key)) }}
{{- end }}
{{- if ne (get $node "issued-for") $issuedFor }}
{{- $new := genSignedCert "placer" (list "127.0.0.1" "::1") $hosts 825 (buildCustomCert (get $authority $caCert) (get $authority $caKey)) }}
{{- $_ := mergeOverwrite $node (dict $caCert (get $authority $caCert) (printf "%s.crt" $leaf) (b64enc $new.Cert) (printf "%s.key" $leaf) (b64enc $new.Key)) }}
{{- end }}
{{- end }}

{{- $grants := .Values.security.tokens }}
{{- range $client, $role := dict "admin" "admin" "mover" "write" "metrics" "read" }}
{{- $secret := merge (get $secrets $client) (dict "ca.crt" (get $authority "ca.crt") "token" (printf "placer_%s" (randAlphaNum 32) | b64enc)) }}
{{- $grants = append $grants (dict "name" $client "role" $role "sha256" ($secret.token | b64dec | trim | sha256sum)) }}
{{- end }}
{{- $_ := set $node "tokens.yaml" (dict "format" 1 "tokens" $grants | toYaml | b64enc) }}
{{- $_ := set $node "keyring" ($node.keyring | default (randBytes 32 | b64enc)) }}
{{- $_ := set $node "issued-for" $issuedFor }}

{{- range $suffix, $data := $secrets }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-{{ $suffix }}
  labels: {{- include "placer.labels" $ | nindent 4 }}
data: {{- toYaml $data | nindent 2 }}
{{- end }}
{{- end }}
