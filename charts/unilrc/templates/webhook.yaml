{{- define "unilrc.webhook" -}}
admissionReviewVersions: [v1]
sideEffects: None
timeoutSeconds: 10
clientConfig: { service: { name: unilrc-webhook, namespace: {{ quote .Release.Namespace }} } }
{{- end }}
{{- $others := printf "request.userInfo.username != 'system:serviceaccount:%s:unilrc-controller'" .Release.Namespace }}
# The controller fills in caBundle. Its own writes are not sent here, so a repair never waits for the webhook.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: { name: unilrc }
webhooks:
  - name: advice.unilrc.dev
    {{- include "unilrc.webhook" . | nindent 4 }}
    failurePolicy: Ignore
    matchConditions: [{ name: others, expression: {{ quote $others }} }]
    rules:
      - { apiGroups: [unilrc.dev], apiVersions: [v1alpha1], resources: [erasurepools], operations: [CREATE, UPDATE] }
  - name: guard.unilrc.dev
    {{- include "unilrc.webhook" . | nindent 4 }}
    failurePolicy: Fail
    matchConditions: [{ name: others, expression: {{ quote $others }} }]
    rules:
      - { apiGroups: [unilrc.dev], apiVersions: [v1alpha1], resources: [erasureplacements], operations: [CREATE, UPDATE, DELETE] }
      - { apiGroups: [unilrc.dev], apiVersions: [v1alpha1], resources: [erasurepools], operations: [DELETE] }
  - name: definitions.unilrc.dev
    {{- include "unilrc.webhook" . | nindent 4 }}
    failurePolicy: Fail
    matchConditions: [{ name: ours, expression: "oldObject.metadata.name.endsWith('.unilrc.dev')" }]
    rules:
      - { apiGroups: [apiextensions.k8s.io], apiVersions: [v1], resources: [customresourcedefinitions], operations: [DELETE] }
  {{- if .Values.guard.enabled }}
  # Where the budgets hold a drain, this only adds the reason to what kubectl prints.
  # It has no namespaceSelector: AKS edits that field, which would then conflict with each upgrade.
  - name: drains.unilrc.dev
    {{- include "unilrc.webhook" . | nindent 4 }}
    failurePolicy: {{ eq (.Values.guard.heldBy | default "budget") "webhook" | ternary "Fail" "Ignore" }}
    matchConditions:
      - name: guards
        expression: {{ printf "request.namespace == '%s' && request.name.startsWith('unilrc-guard-')" .Release.Namespace | quote }}
    rules:
      - { apiGroups: [''], apiVersions: [v1], resources: [pods/eviction], operations: [CREATE] }
  {{- end }}
