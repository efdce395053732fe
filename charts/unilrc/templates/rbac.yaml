{{- /* rules.yaml has what each account may do, apart from what these values add. templates/policy.yaml narrows the first. */}}
{{- $accounts := .Files.Get "rules.yaml" | fromYaml }}
{{- $controller := $accounts.controller }}
{{- with .Values.failover }}{{ if or .brokenPods .deadNodes }}
{{- $pods := dict "apiGroups" (list "") "resources" (list "pods") "verbs" (list "list" "delete") }}
{{- $_ := set $controller "ClusterRole" (append $controller.ClusterRole $pods) }}
{{- end }}{{ end }}
{{- if .Values.controller.labelNamespace }}
{{- $own := dict "apiGroups" (list "") "resources" (list "namespaces") "verbs" (list "get" "update") }}
{{- $_ := set $controller "Role" (append $controller.Role $own) }}
{{- end }}
{{- range $component, $scopes := $accounts }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "unilrc.metadata" (list $ $component) | nindent 2 }}
{{- range $kind, $rules := $scopes }}
{{- $metadata := dict "name" (print "unilrc-" $component) }}
{{- if eq $kind "Role" }}{{ $_ := set $metadata "namespace" $.Release.Namespace }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{ toJson $metadata }}
rules:
  {{- range $rules }}
  - {{ toJson . }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{ toJson $metadata }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: unilrc-{{ $component }} }
subjects: [{ kind: ServiceAccount, name: unilrc-{{ $component }}, namespace: {{ quote $.Release.Namespace }} }]
{{- end }}
{{- end }}
