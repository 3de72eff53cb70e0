{{- $store := include "placer.store" . | fromJson -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "placer.name" . }}
  labels: {{- include "placer.labels" . | nindent 4 }}
data:
  {{- /* A file for each pod lets one StatefulSet have two roles, and a store for each pod, without a shell. */}}
  {{- if and .Values.etcd.endpoints (not $store.url) }}
  placer.yaml: | {{- include "placer.config" . | nindent 4 }}
  {{- else }}
  {{- range until (int .Values.replicaCount) }}
  {{ include "placer.name" $ }}-{{ . }}.yaml: | {{- include "placer.config" $ | nindent 4 }}
    {{- if not $.Values.etcd.endpoints }}
    {{- include (ternary "placer.etcdPeers" "placer.etcdClient" (lt . 3)) $ | nindent 4 }}
    {{- end }}
    {{- if $store.url }}
    store: {{ include "placer.storeURL" (list $ .) | quote }}
    {{- end }}
  {{- end }}
  {{- end }}
