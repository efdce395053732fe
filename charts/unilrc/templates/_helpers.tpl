{{- /* Names are fixed, since a cluster has one installation. Each helper takes what its first line unpacks. */}}

{{- define "unilrc.selector" -}}
{ app.kubernetes.io/name: unilrc, app.kubernetes.io/component: {{ . }} }
{{- end }}

{{- define "unilrc.metadata" -}}
{{- $root := index . 0 }}{{ $component := index . 1 -}}
name: unilrc-{{ $component }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{ include "unilrc.selector" $component }}
{{- end }}

{{- define "unilrc.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion | toString) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{- /* An upgrade with --reuse-values may have no logLevel. */}}
{{- define "unilrc.logLevel" -}}
--log-level={{ .Values.logLevel | default "info" }}
{{- end }}

{{- define "unilrc.webhookPort" -}}
{{ .Values.controller.webhookPort | default 9443 }}
{{- end }}

{{- define "unilrc.scheduling" -}}
{{- $root := index . 0 }}{{ $own := index . 1 -}}
priorityClassName: {{ $own.priorityClassName | quote }}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") $own.nodeSelector | toJson }}
{{- with $own.affinity }}
affinity: {{ toJson . }}
{{- end }}
tolerations: {{ toJson $own.tolerations }}
enableServiceLinks: false
{{- with $root.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "unilrc.spread" -}}
{{- $root := index . 0 }}{{ $component := index . 1 -}}
topologySpreadConstraints:
  - topologyKey: {{ $root.Values.controller.topologyKey | quote }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector: { matchLabels: {{ include "unilrc.selector" $component }} }
    matchLabelKeys: [pod-template-hash]
{{- end }}

{{- /* Takes a user id, which is root only where a directory of the host must be written. */}}
{{- define "unilrc.unprivileged" -}}
securityContext:
  runAsUser: {{ . }}
  runAsNonRoot: {{ ne . 0 }}
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
  seccompProfile: { type: RuntimeDefault }
  {{- if eq . 0 }}
  seLinuxOptions: { type: spc_t }
  {{- end }}
{{- end }}

{{- define "unilrc.env" -}}
env:
  - { name: UNILRC_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
  - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
  - { name: UV_THREADPOOL_SIZE, value: '{{ .threads | default 16 }}' }
  - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
{{- end }}

{{- /* A busy node is given two minutes, since a restart would only add to its load. */}}
{{- define "unilrc.probes" -}}
livenessProbe: { httpGet: { path: /healthz, port: 7421 }, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6 }
readinessProbe: { httpGet: { path: /readyz, port: 7421 }, periodSeconds: 3, timeoutSeconds: 10, failureThreshold: 5 }
{{- end }}
