# Some clusters allow these priority classes only in a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata: {{- include "unilrc.metadata" (list . "critical-pods") | nindent 2 }}
spec:
  hard: { pods: 1M }
  scopeSelector:
    matchExpressions:
      - { scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical] }
