{{- /* rules.yaml has what each account may do. */}}
{{- range $component, $scopes := .Files.Get "rules.yaml" | fromYaml }}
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
