{{- if .Values.guard.enabled }}
# The controller makes a pod of this on each node that holds blocks, with a PodDisruptionBudget that holds drains.
apiVersion: v1
kind: PodTemplate
metadata: {{- include "unilrc.metadata" (list . "guard") | nindent 2 }}
template:
  metadata: { labels: {{ include "unilrc.selector" "guard" }} }
  spec:
    serviceAccountName: unilrc-guard
    automountServiceAccountToken: false
    terminationGracePeriodSeconds: 0
    {{- $anywhere := dict "nodeSelector" dict "tolerations" (list (dict "operator" "Exists")) }}
    {{- include "unilrc.scheduling" (list . (set $anywhere "priorityClassName" .Values.agent.priorityClassName)) | nindent 4 }}
    containers:
      - name: guard
        {{- include "unilrc.image" . | nindent 8 }}
        command: [sleep, infinity]
        resources: {{ toJson .Values.guard.resources }}
        {{- include "unilrc.unprivileged" 65532 | nindent 8 }}
{{- end }}
