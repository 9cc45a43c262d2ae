{{/* Takes a value's name, the value, a pattern, and what to write instead. */}}
{{- define "duobft.expect" -}}
{{- $text := toString (index . 1) }}
{{- if or (kindIs "invalid" (index . 1)) (not (regexMatch (printf "^(%s)$" (index . 2)) $text)) }}
{{- fail (printf "%s is %q: %s" (index . 0) $text (index . 3)) }}
{{- end }}
{{- end }}

{{- define "duobft.checks" -}}
{{- $v := .Values }}
{{- $number := "0|[1-9][0-9]{0,4}" }}
{{- $name := "[a-z0-9]([-a-z0-9.]*[a-z0-9])?" }}
{{- $size := "[1-9][0-9]*[MGT]i?" }}
{{- include "duobft.expect" (list "the release's name" .Release.Name "[a-z]([-a-z0-9]{0,48}[a-z0-9])?" "use up to 50 lower-case letters, digits and dashes, starting with a letter") }}
{{- include "duobft.expect" (list "image" $v.image "\\S+" "build one with deploy/docker/build, push it to your registry, and name it") }}
{{- include "duobft.expect" (list "replicas" $v.replicas $number "write a whole number") }}
{{- include "duobft.expect" (list "faults" $v.faults "[1-9][0-9]?" "write the cluster's f, which must be 1 or more for any node to be drained") }}
{{- $least := add 1 (mul 3 (int $v.faults)) }}
{{- if or (lt (int $v.replicas) (int $least)) (gt (int $v.replicas) 128) }}
{{- fail (printf "replicas is %d: with faults = %d, use %d to 128" (int $v.replicas) (int $v.faults) $least) }}
{{- end }}
{{- if not (kindIs "slice" $v.ids) }}
{{- fail "ids is not a list: write one such as [0, 1, 2, 3, 5]" }}
{{- end }}
{{- $ids := list }}
{{- range $v.ids }}
{{- include "duobft.expect" (list "one of ids" . $number "write whole numbers") }}
{{- $ids = append $ids (int .) }}
{{- end }}
{{- range untilStep (len $ids) (int $v.replicas) 1 }}
{{- $ids = append $ids . }}
{{- end }}
{{- if ne (len $ids) (len (uniq $ids)) }}
{{- fail (printf "ids gives the pods %v: give each its own" $ids) }}
{{- end }}
{{- include "duobft.expect" (list "viewTimeout" $v.viewTimeout "[1-9][0-9]{1,4}ms|[1-9][0-9]{0,2}s" "write 10ms to 999s, as a whole number of either unit") }}
{{- include "duobft.expect" (list "logFormat" $v.logFormat "text|json" "use text or json") }}
{{- include "duobft.expect" (list "clusterDomain" $v.clusterDomain $name "write a domain such as cluster.local") }}
{{- include "duobft.expect" (list "storage.size" $v.storage.size $size "write a size such as 20Gi") }}
{{- include "duobft.expect" (list "usigStorage.size" $v.usigStorage.size $size "write a size such as 1Gi") }}
{{- include "duobft.expect" (list "antiAffinity" $v.antiAffinity "required|preferred" "use required or preferred") }}
{{- include "duobft.expect" (list "topologyKey" $v.topologyKey "\\S+" "name a label of nodes, such as kubernetes.io/hostname") }}
{{- if not (kindIs "bool" $v.gateway.enabled) }}
{{- fail "gateway.enabled is not a boolean: write true or false, without quotes" }}
{{- end }}
{{- if $v.gateway.enabled }}
{{- include "duobft.expect" (list "gateway.replicas" $v.gateway.replicas $number "write a whole number") }}
{{- include "duobft.expect" (list "gateway.commit" $v.gateway.commit "bft|hybrid" "use bft or hybrid") }}
{{- include "duobft.expect" (list "gateway.clientSecret" $v.gateway.clientSecret $name "name a Secret that holds client.key") }}
{{- include "duobft.expect" (list "gateway.tlsSecret" $v.gateway.tlsSecret $name "the gateway requires client certificates, so name a Secret that holds tls.crt, tls.key and ca.crt") }}
{{- end }}
{{- end }}
