apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "placer.name" . }}
  labels: {{- include "placer.labels" . | nindent 4 }}
data:
  {{- /* A file for each pod lets one StatefulSet have two roles, without a shell. */}}
  {{- if .Values.etcd.endpoints }}
  placer.yaml: | {{- include "placer.config" . | nindent 4 }}
  {{- else }}
  {{- range until (int .Values.replicaCount) }}
  {{ include "placer.name" $ }}-{{ . }}.yaml: | {{- include "placer.config" $ | nindent 4 }}
    {{- include (ternary "placer.etcdPeers" "placer.etcdClient" (lt . 3)) $ | nindent 4 }}
  {{- end }}
  {{- end }}
