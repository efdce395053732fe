apiVersion: apps/v1
kind: Deployment
metadata: {{- include "unilrc.metadata" (list . "controller") | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector: { matchLabels: {{ include "unilrc.selector" "controller" }} }
  template:
    metadata: { labels: {{ include "unilrc.selector" "controller" }} }
    spec:
      serviceAccountName: unilrc-controller
      {{- include "unilrc.scheduling" (list . .Values.controller) | nindent 6 }}
      {{- include "unilrc.spread" (list . "controller") | nindent 6 }}
      containers:
        - name: controller
          {{- include "unilrc.image" . | nindent 10 }}
          args:
            - controller
            - --webhook-port={{ include "unilrc.webhookPort" . }}
            - --health-port=7421
            - {{ include "unilrc.logLevel" . }}
            {{- with .Values.maxFormat }}
            - --max-format={{ . }}
            {{- end }}
            {{- if .Values.controller.labelNamespace }}
            - --label-namespace
            {{- end }}
            {{- with .Values.failover }}
            {{- if .brokenPods }}
            - --restart-broken-pods
            {{- end }}
            {{- if .deadNodes }}
            - --dead-node-after={{ .after | default "20s" }}
            {{- end }}
            {{- end }}
          ports: [{ name: webhook, containerPort: {{ include "unilrc.webhookPort" . }} }, { name: metrics, containerPort: 7421 }]
          resources: {{ toJson .Values.controller.resources }}
          {{- include "unilrc.env" . | nindent 10 }}
          {{- include "unilrc.probes" . | nindent 10 }}
          {{- include "unilrc.unprivileged" 65532 | nindent 10 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "unilrc.metadata" (list . "webhook") | nindent 2 }}
spec:
  selector: {{ include "unilrc.selector" "controller" }}
  ports: [{ name: webhook, port: 443, targetPort: webhook }]
