{{- /*
The engine has a pod of its own. The CSI node pod cannot end while its mkfs or umount waits for I/O, so an engine
in that pod could never be replaced.
*/}}
{{- $paths := dict "run" .Values.node.runDir "state" .Values.engine.stateDir }}
{{- range dig "spec" "template" "spec" "volumes" list (lookup "apps/v1" "DaemonSet" .Release.Namespace "unilrc-engine") }}
{{- if and (hasKey $paths .name) (ne (get $paths .name) .hostPath.path) }}
{{- fail (printf "mounted volumes depend on %s; to change node.runDir or engine.stateDir, stop their pods and reinstall" .hostPath.path) }}
{{- end }}
{{- end }}
{{- /* An upgrade with --reuse-values has no `cache`. */}}
{{- $cache := .Values.engine.cache | default dict }}
{{- $isCached := dig "enabled" true $cache }}
{{- $cacheDir := and $isCached $cache.dir }}
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "unilrc.metadata" (list . "engine") | nindent 2 }}
spec:
  selector: { matchLabels: {{ include "unilrc.selector" "engine" }} }
  # The new pod is running before the old one stops, so I/O does not wait for an image.
  updateStrategy: { type: RollingUpdate, rollingUpdate: { maxSurge: 34%, maxUnavailable: 0 } }
  template:
    metadata:
      labels: {{ include "unilrc.selector" "engine" }}
      annotations: { kubectl.kubernetes.io/default-container: engine }
    spec:
      serviceAccountName: unilrc-engine
      {{- include "unilrc.scheduling" (list . .Values.node) | nindent 6 }}
      containers:
        - name: engine
          {{- include "unilrc.image" . | nindent 10 }}
          command: [unilrc-holder, exec, unilrc, engine, --health-port=7421, {{ include "unilrc.logLevel" . }}{{ with .Values.engine.memoryBudget }}, --memory={{ . }}{{ end }}{{ with .Values.engine.threads }}, --threads={{ . }}{{ end }}{{ if not $isCached }}, --cache-size=0{{ else if $cacheDir }}, --cache-dir=/var/cache/unilrc, --cache-size={{ $cache.size | default "10Gi" }}{{ end }}]
          ports: [{ name: metrics, containerPort: 7421 }]
          resources: {{ toJson .Values.engine.resources }}
          {{- include "unilrc.env" (dict "threads" 64) | nindent 10 }}
          {{- include "unilrc.probes" . | nindent 10 }}
          # It needs CAP_SYS_RESOURCE for one call, and then drops every capability. Asking for that one by name
          # would keep the pod from starting on a host that withholds it.
          securityContext: { privileged: true, runAsUser: 0, readOnlyRootFilesystem: true }
          volumeMounts:
            - { name: run, mountPath: /run/unilrc }
            - { name: state, mountPath: /var/lib/unilrc/engine }
            {{- if $cacheDir }}
            - { name: cache, mountPath: /var/cache/unilrc }
            {{- end }}
        # It connects the kernel's nbd devices to the engine, and so has the capabilities that the engine gives up.
        - name: nbd
          {{- include "unilrc.image" . | nindent 10 }}
          command: [unilrc-holder, attach, /run/unilrc, /host/proc/1]
          resources: {{ toJson (dig "resources" dict (.Values.nbd | default dict)) }}
          securityContext: { privileged: true, runAsUser: 0, readOnlyRootFilesystem: true }
          volumeMounts:
            - { name: run, mountPath: /run/unilrc }
            - { name: proc, mountPath: /host/proc, readOnly: true }
      volumes:
        - { name: proc, hostPath: { path: /proc, type: Directory } }
        - { name: run, hostPath: { path: {{ quote .Values.node.runDir }}, type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: {{ quote .Values.engine.stateDir }}, type: DirectoryOrCreate } }
        {{- if $cacheDir }}
        - { name: cache, hostPath: { path: {{ quote $cacheDir }}, type: DirectoryOrCreate } }
        {{- end }}
