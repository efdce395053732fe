{{- if .Values.guard.enabled }}
# The controller makes a pod of this on each node that holds blocks, with a PodDisruptionBudget that holds drains.
apiVersion: v1
kind: PodTemplate
metadata: {{- include "unilrc.metadata" (list . "guard") | nindent 2 }}
  annotations: { unilrc.dev/held-by: {{ .Values.guard.heldBy | default "budget" }} }
template:
  metadata: { labels: {{ include "unilrc.selector" "guard" }} }
  spec:
    serviceAccountName: unilrc-guard
    automountServiceAccountToken: false
    terminationGracePeriodSeconds: 0
    {{- /* A guard is bound to its node, so only NoExecute matters. Karpenter passes over a pod that tolerates its NoSchedule taint. */}}
    {{- $anywhere := dict "nodeSelector" dict "tolerations" (list (dict "operator" "Exists" "effect" "NoExecute")) }}
    {{- include "unilrc.scheduling" (list . (set $anywhere "priorityClassName" .Values.agent.priorityClassName)) | nindent 4 }}
    containers:
      - name: guard
        {{- include "unilrc.image" . | nindent 8 }}
        command: [sleep, infinity]
        resources: {{ toJson .Values.guard.resources }}
        {{- include "unilrc.unprivileged" 65532 | nindent 8 }}
{{- end }}
