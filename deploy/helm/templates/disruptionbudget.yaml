{{- if .Values.disruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "placer.name" . }}
  labels: {{- include "placer.labels" . | nindent 4 }}
spec:
  # Any two pods may be a majority of etcd, or hold both copies of an object.
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "placer.selector" . | nindent 6 }}
{{- end }}
