{{- include "duobft.checks" . -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name | quote }}
  labels:
    {{- include "duobft.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # No replica is ready until it has reached its peers.
  publishNotReadyAddresses: true
  selector:
    {{- include "duobft.selector" . | nindent 4 }}
    app.kubernetes.io/component: replica
  ports:
    - {name: duobft, port: 7400, targetPort: duobft}
    - {name: metrics, port: 7500, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ .Release.Name | quote }}
  labels:
    {{- include "duobft.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ int .Values.faults }}
  selector:
    matchLabels:
      {{- include "duobft.selector" . | nindent 6 }}
      app.kubernetes.io/component: replica
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ .Release.Name | quote }}
  labels:
    {{- include "duobft.labels" . | nindent 4 }}
spec:
  serviceName: {{ .Release.Name | quote }}
  replicas: {{ int .Values.replicas }}
  # One pod alone never becomes ready. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  updateStrategy: {type: RollingUpdate}
  minReadySeconds: 10
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  selector:
    matchLabels:
      {{- include "duobft.selector" . | nindent 6 }}
      app.kubernetes.io/component: replica
  template:
    metadata:
      labels:
        {{- include "duobft.labels" . | nindent 8 }}
        app.kubernetes.io/component: replica
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "duobft.pod" . | nindent 6 }}
      affinity:
        podAntiAffinity:
          {{- if eq .Values.antiAffinity "required" }}
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: {{ .Values.topologyKey | quote }}
              labelSelector:
                matchLabels:
                  {{- include "duobft.selector" . | nindent 18 }}
                  app.kubernetes.io/component: replica
          {{- else }}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: {{ .Values.topologyKey | quote }}
                labelSelector:
                  matchLabels:
                    {{- include "duobft.selector" . | nindent 20 }}
                    app.kubernetes.io/component: replica
          {{- end }}
      # Keys are made in the volume that holds their state, and are kept nowhere else. From a
      # Secret they would outlive a lost volume, and could sign again what they had forgotten.
      initContainers:
        - name: replica-keys
          {{- include "duobft.container" . | nindent 10 }}
          command:
            - duobft-setup
            - replica
            - /data
            - /run/duobft
            - $(POD)
            - {{ printf "%s.%s.svc.%s:7400" .Release.Name .Release.Namespace .Values.clusterDomain | quote }}
            - {{ .Values.viewTimeout | quote }}
            - {{ join "," .Values.ids | quote }}
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          resources: {{ toJson .Values.usigResources }}
          volumeMounts:
            - {name: replica, mountPath: /data}
            - {name: shared, mountPath: /run/duobft}
        - name: usig-key
          {{- include "duobft.container" . | nindent 10 }}
            runAsUser: 65533
          command: [duobft-setup, usig, /data, /run/duobft]
          resources: {{ toJson .Values.usigResources }}
          volumeMounts:
            - {name: usig, mountPath: /data}
            - {name: shared, mountPath: /run/duobft}
        - name: join
          {{- include "duobft.container" . | nindent 10 }}
          command: [duobft-setup, join, /data, /run/duobft, /cluster]
          resources: {{ toJson .Values.usigResources }}
          volumeMounts:
            - {name: replica, mountPath: /data}
            - {name: shared, mountPath: /run/duobft, readOnly: true}
            - {name: cluster, mountPath: /cluster, readOnly: true}
        # A sidecar, which starts before the replica and stops after it.
        - name: usig
          restartPolicy: Always
          {{- include "duobft.container" . | nindent 10 }}
            runAsUser: 65533
          command: [duobft-usig, serve, --dir, /data/own, --listen, "unix:/run/duobft/usig.sock", --socket-mode, "0660"]
          resources: {{ toJson .Values.usigResources }}
          volumeMounts:
            - {name: usig, mountPath: /data}
            - {name: shared, mountPath: /run/duobft}
      containers:
        - name: replica
          {{- include "duobft.container" . | nindent 10 }}
          command: [duobft, serve, --dir, /data/own, --metrics, ":7500", --log-format, {{ .Values.logFormat }}]
          ports:
            - {name: duobft, containerPort: 7400}
            - {name: metrics, containerPort: 7500}
          {{- include "duobft.probes" . | nindent 10 }}
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: replica, mountPath: /data}
            - {name: shared, mountPath: /run/duobft, readOnly: true}
      volumes:
        - name: shared
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        - {{ include "duobft.clusterVolume" . | nindent 10 | trim }}
  volumeClaimTemplates:
    - metadata: {name: replica}
      spec:
        {{- include "duobft.claim" .Values.storage | nindent 8 }}
    - metadata: {name: usig}
      spec:
        {{- include "duobft.claim" .Values.usigStorage | nindent 8 }}
