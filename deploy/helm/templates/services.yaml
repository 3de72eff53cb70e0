apiVersion: v1
kind: Service
metadata:
  name: {{ include "placer.name" . }}
  labels: {{- include "placer.labels" . | nindent 4 }}
spec:
  selector: {{- include "placer.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
    - {name: http, port: 7402, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "placer.name" . }}-nodes
  labels: {{- include "placer.labels" . | nindent 4 }}
    app.kubernetes.io/component: nodes
spec:
  clusterIP: None
  # etcd's members become ready only after they have found each other.
  publishNotReadyAddresses: true
  selector: {{- include "placer.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
    - {name: gossip-tcp, port: 7401, targetPort: gossip-tcp}
    - {name: gossip-udp, port: 7401, targetPort: gossip-udp, protocol: UDP}
    - {name: http, port: 7402, targetPort: http}
    {{- if not .Values.etcd.endpoints }}
    - {name: etcd, port: 2379, targetPort: etcd}
    - {name: etcd-peer, port: 2380, targetPort: etcd-peer}
    {{- end }}
