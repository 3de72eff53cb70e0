apiVersion: v2
name: placer
description: Decides which storage nodes hold each object, remembers it, and keeps the nodes level
type: application
version: 0.1.0
appVersion: devel
kubeVersion: ">=1.27.0-0"
