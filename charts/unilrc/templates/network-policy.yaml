{{- if .Values.networkPolicy.enabled }}
# Nothing reaches a pod of ours but what the others allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "unilrc.metadata" (list . "default") | nindent 2 }}
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: unilrc } }
  policyTypes: [Ingress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "unilrc.metadata" (list . "agent") | nindent 2 }}
spec:
  podSelector: { matchLabels: {{ include "unilrc.selector" "agent" }} }
  ingress:
    - ports: [{ port: 7420 }]
      from:
        - podSelector: { matchLabels: { app.kubernetes.io/name: unilrc } }
        {{- range .Values.networkPolicy.clients }}
        - {{ toJson . }}
        {{- end }}
---
# No selector can name the API server.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "unilrc.metadata" (list . "webhook") | nindent 2 }}
spec:
  podSelector: { matchLabels: {{ include "unilrc.selector" "controller" }} }
  ingress: [{ ports: [{ port: {{ include "unilrc.webhookPort" . }} }] }]
{{- with .Values.networkPolicy.scrapers }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "unilrc.metadata" (list $ "metrics") | nindent 2 }}
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: unilrc } }
  ingress: [{ ports: [{ port: 7421 }], from: {{ toJson . }} }]
{{- end }}
{{- end }}
