apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "unilrc.metadata" (list . "agent") | nindent 2 }}
spec:
  selector: { matchLabels: {{ include "unilrc.selector" "agent" }} }
  # The controller replaces outdated pods, each when the pools can do without it.
  updateStrategy: { type: OnDelete }
  template:
    metadata: { labels: {{ include "unilrc.selector" "agent" }} }
    spec:
      serviceAccountName: unilrc-agent
      {{- include "unilrc.scheduling" (list . .Values.agent) | nindent 6 }}
      containers:
        - name: agent
          {{- include "unilrc.image" . | nindent 10 }}
          args:
            - agent
            - --port=7420
            - --health-port=7421
            {{- range .Values.agent.disks }}
            - {{ printf "--disk=/host%s" . | replace "$" "$$" | quote }}
            {{- end }}
          ports: [{ name: blocks, containerPort: 7420 }, { name: metrics, containerPort: 7421 }]
          resources: {{ toJson .Values.agent.resources }}
          {{- include "unilrc.env" . | nindent 10 }}
            {{- /* Under load V8 would take up to 64 MiB for new objects, and an agent keeps few. */}}
            - { name: NODE_OPTIONS, value: --max-semi-space-size=4 }
          {{- include "unilrc.probes" . | nindent 10 }}
          {{- include "unilrc.unprivileged" 0 | nindent 10 }}
          volumeMounts:
            {{- range $index, $path := .Values.agent.disks }}
            - { name: disk-{{ $index }}, mountPath: {{ printf "/host%s" $path | quote }} }
            {{- end }}
      volumes:
        {{- range $index, $path := .Values.agent.disks }}
        - name: disk-{{ $index }}
          hostPath: { path: {{ quote $path }}, type: {{ ternary "DirectoryOrCreate" "Directory" $.Values.agent.createDisks }} }
        {{- end }}
