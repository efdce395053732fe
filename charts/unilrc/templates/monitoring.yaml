{{- define "unilrc.monitoring" -}}
{{- $root := index . 0 }}{{ $labels := index . 1 -}}
name: unilrc
namespace: {{ $root.Release.Namespace | quote }}
labels: {{ merge (dict "app.kubernetes.io/name" "unilrc") $labels | toJson }}
{{- end }}
{{- with .Values.monitoring }}
{{- if .podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "unilrc.monitoring" (list $ .podMonitor.labels) | nindent 2 }}
spec:
  selector: { matchLabels: { app.kubernetes.io/name: unilrc } }
  podMetricsEndpoints: [{ port: metrics }]
{{- end }}
{{- if .alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "unilrc.monitoring" (list $ .alerts.labels) | nindent 2 }}
spec: {{- $.Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "unilrc.monitoring" (list $ .dashboard.labels) | nindent 2 }}
data:
  unilrc.json: {{ $.Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}
{{- end }}
