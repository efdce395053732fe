{{- /*
A holder that is told to stop stays until its last volume is unmounted. A rolling update would wait for that, so
each change makes a new DaemonSet, whose pods take new volumes at once.
A holder has no probe, since a restart would crash the node's mounts.
*/}}
{{- define "unilrc.holder" -}}
serviceAccountName: unilrc-holder
automountServiceAccountToken: false
hostNetwork: true
terminationGracePeriodSeconds: 315360000
{{ include "unilrc.scheduling" (list . .Values.node) }}
containers:
  - name: holder
    {{- include "unilrc.image" . | nindent 4 }}
    command: [unilrc-holder, hold, /run/unilrc]
    resources: {{ toJson .Values.holder.resources }}
    securityContext: { privileged: true, runAsUser: 0 }
    volumeMounts: [{ name: run, mountPath: /run/unilrc }]
volumes:
  - { name: run, hostPath: { path: {{ quote .Values.node.runDir }}, type: DirectoryOrCreate } }
{{- end }}
{{- $pod := include "unilrc.holder" . }}
{{- $revision := sha256sum $pod | trunc 8 }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: unilrc-holder-{{ $revision }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ include "unilrc.selector" "holder" }}
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: holder, unilrc.dev/revision: {{ quote $revision }} }
  template:
    metadata:
      labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: holder, unilrc.dev/revision: {{ quote $revision }} }
    spec: {{- $pod | nindent 6 }}
