{{/* A StatefulSet's name must leave room for its pods' revision label. */}}
{{- define "placer.name" -}}
{{- $name := ternary .Release.Name (printf "%s-placer" .Release.Name) (contains "placer" .Release.Name) -}}
{{- if gt (len $name) 52 }}{{ fail (printf "the name %s is over 52 characters: choose a shorter release name" $name) }}{{ end -}}
{{- $name -}}
{{- end }}

{{- define "placer.selector" -}}
app.kubernetes.io/name: placer
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "placer.labels" -}}
{{ include "placer.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* A pod keeps its name in this domain when its IP address changes. */}}
{{- define "placer.domain" -}}
{{ include "placer.name" . }}-nodes.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{- define "placer.nodeSecret" -}}
{{ .Values.security.existingSecret | default (printf "%s-node" (include "placer.name" .)) }}
{{- end }}

{{/* Takes the chart and admin, mover or metrics. It is empty if there is no such Secret. */}}
{{- define "placer.clientSecret" -}}
{{- $ := first . }}{{ $client := last . -}}
{{- if $.Values.security.existingSecret -}}
{{ get $.Values.security.clientSecrets $client }}
{{- else if $.Values.security.enabled -}}
{{ include "placer.name" $ }}-{{ $client }}
{{- end -}}
{{- end }}
