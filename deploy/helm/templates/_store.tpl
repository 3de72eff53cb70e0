{{/* The values under store, as JSON. "helm upgrade --reuse-values" from a chart without them leaves them out. */}}
{{- define "placer.store" -}}
{{- $none := dict "url" "" "path" "" "credentialsSecret" "" "volume" (dict "size" "" "storageClass" "") -}}
{{- mergeOverwrite $none (deepCopy (.Values.store | default dict)) | toJson -}}
{{- end }}

{{/* Takes the chart and a pod's ordinal. */}}
{{- define "placer.storeURL" -}}
{{- $ := first . }}{{ $ordinal := toString (last .) -}}
{{- $.Values.store.url | replace "{pod}" (printf "%s-%s" (include "placer.name" $) $ordinal) | replace "{ordinal}" $ordinal -}}
{{- end }}

{{/* The folder of a file:// store. It is empty for any other. */}}
{{- define "placer.storeFolder" -}}
{{- $url := (include "placer.store" . | fromJson).url -}}
{{- if hasPrefix "file://" $url }}{{ (urlParse $url).path | clean }}{{ end -}}
{{- end }}

{{- define "placer.checkStore" -}}
{{- $store := include "placer.store" . | fromJson }}{{ $url := $store.url -}}
{{- if not $url -}}
  {{- if or $store.path $store.credentialsSecret -}}
  {{ fail "store.path and store.credentialsSecret need store.url" }}
  {{- end -}}
{{- else if regexMatch "(://|%2[Ff]%2[Ff]|endpoint=)[^/?&]*(@|%40)" $url -}}
  {{ fail "store.url must have no user or password, since it goes into a ConfigMap: use store.credentialsSecret" }}
{{- else if regexMatch "[{}]|\\$\\(" (include "placer.storeURL" (list . 0)) -}}
  {{ fail "store.url may have {pod} and {ordinal}, and no other variable" }}
{{- else if .Values.mover.enabled -}}
  {{ fail "a node with store.url is its own mover: leave mover.enabled off" }}
{{- else if hasPrefix "file://" $url -}}
  {{- include "placer.checkStoreFolder" . -}}
{{- else if gt (int .Values.replicaCount) 1 -}}
  {{- /* Of a query, only the endpoint says where the files are. */ -}}
  {{- $place := regexFind "^[^?#]*" $url -}}
  {{- $server := ternary (regexFind "[?&]endpoint=[^&#]*" $url) $place (hasPrefix "s3://" $url) -}}
  {{- $loopback := regexMatch "(?i)^([?&]endpoint=)?https?(://|%3A%2F%2F)(localhost|127(\\.[0-9]+){3}|\\[::1\\])($|[:/]|%3A|%2F)" $server -}}
  {{- if not (or $loopback (contains "{" (print $place $server))) -}}
  {{ fail "store.url is the same for every pod, and each needs a store of its own: put {pod} or {ordinal} in its host, bucket or path" }}
  {{- end -}}
{{- end -}}
{{- end }}

{{/* placer never creates its folder, and only a volume can be written. */}}
{{- define "placer.checkStoreFolder" -}}
{{- $store := include "placer.store" . | fromJson }}{{ $folder := include "placer.storeFolder" . -}}
{{- $mount := dict "mountPath" "" -}}
{{- range .Values.extraVolumeMounts -}}
  {{- if and (hasPrefix (printf "%s/" (clean .mountPath)) (printf "%s/" $folder)) (gt (len .mountPath) (len $mount.mountPath)) -}}
  {{- $mount = . -}}
  {{- end -}}
{{- end -}}
{{- if $store.credentialsSecret -}}
  {{ fail "a file:// store needs no store.credentialsSecret" }}
{{- else if regexMatch "^/((var/lib|etc)/placer(/|$)|$)" $folder -}}
  {{ fail "store.url needs a folder of its own, outside /var/lib/placer and /etc/placer" }}
{{- else if $store.volume.size -}}
  {{- if contains "{" $folder -}}
  {{ fail "store.volume is mounted at the same folder in every pod: leave {pod} and {ordinal} out of store.url" }}
  {{- end -}}
{{- else if or (not $mount.mountPath) $mount.readOnly -}}
  {{ fail (printf "no writable volume has the folder %s: set store.volume.size, or add one with extraVolumes and extraVolumeMounts" $folder) }}
{{- else if and (gt (int .Values.replicaCount) 1) (not (contains "{" $folder)) (not $mount.subPathExpr) -}}
  {{- range .Values.extraVolumes -}}
    {{- if and (eq .name $mount.name) (or .persistentVolumeClaim .nfs) -}}
    {{ fail (printf "all pods share the volume %s, and each needs a store of its own: give its mount subPathExpr: $(POD_NAME)" .name) }}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}
