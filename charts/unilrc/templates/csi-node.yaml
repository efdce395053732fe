{{- $kubelet := .Values.node.kubeletDir }}
{{- /* The first release cannot reconnect an nbd device, so none is made while a rollback to it is kept open. */}}
{{- $attach := .Values.node.attach | default "auto" }}
{{- if and (eq $attach "auto") (eq (int .Values.maxFormat) 1) }}{{ $attach = "loop" }}{{ end }}
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "unilrc.metadata" (list . "csi-node") | nindent 2 }}
spec:
  selector: { matchLabels: {{ include "unilrc.selector" "csi-node" }} }
  updateStrategy: { type: RollingUpdate, rollingUpdate: { maxUnavailable: 34% } }
  template:
    metadata: { labels: {{ include "unilrc.selector" "csi-node" }} }
    spec:
      serviceAccountName: unilrc-csi-node
      automountServiceAccountToken: false
      {{- include "unilrc.scheduling" (list . .Values.node) | nindent 6 }}
      containers:
        - name: csi
          {{- include "unilrc.image" . | nindent 10 }}
          args: [csi, --socket=/csi/csi.sock, --node=$(NODE_NAME), --attach={{ $attach }}, --health-port=7421, {{ include "unilrc.logLevel" . }}]
          resources: {{ toJson .Values.csi.resources }}
          {{- include "unilrc.env" . | nindent 10 }}
          {{- include "unilrc.probes" . | nindent 10 }}
          securityContext: { privileged: true, runAsUser: 0 }
          volumeMounts:
            - { name: socket, mountPath: /csi }
            - { name: run, mountPath: /run/unilrc }
            - { name: dev, mountPath: /dev }
            - { name: kubelet, mountPath: {{ quote $kubelet }}, mountPropagation: Bidirectional }
        - name: registrar
          image: {{ quote .Values.sidecars.registrar }}
          args:
            - --csi-address=/csi/csi.sock
            - {{ printf "--kubelet-registration-path=%s/plugins/csi.unilrc.dev/csi.sock" $kubelet | replace "$" "$$" | quote }}
          resources: {{ toJson .Values.sidecars.resources }}
          {{- include "unilrc.unprivileged" 0 | nindent 10 }}
          volumeMounts:
            - { name: socket, mountPath: /csi }
            - { name: registration, mountPath: /registration }
      volumes:
        - { name: socket, hostPath: { path: {{ printf "%s/plugins/csi.unilrc.dev" $kubelet | quote }}, type: DirectoryOrCreate } }
        - { name: registration, hostPath: { path: {{ printf "%s/plugins_registry" $kubelet | quote }}, type: Directory } }
        - { name: kubelet, hostPath: { path: {{ quote $kubelet }}, type: Directory } }
        - { name: run, hostPath: { path: {{ quote .Values.node.runDir }}, type: DirectoryOrCreate } }
        - { name: dev, hostPath: { path: /dev, type: Directory } }
