{{- include "duobft.checks" . -}}
{{- if .Values.gateway.enabled -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-gateway
  labels:
    {{- include "duobft.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "duobft.selector" . | nindent 4 }}
    app.kubernetes.io/component: gateway
  ports:
    - {name: etcd, port: 2379, targetPort: etcd}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-gateway
  labels:
    {{- include "duobft.labels" . | nindent 4 }}
spec:
  replicas: {{ int .Values.gateway.replicas }}
  selector:
    matchLabels:
      {{- include "duobft.selector" . | nindent 6 }}
      app.kubernetes.io/component: gateway
  template:
    metadata:
      labels:
        {{- include "duobft.labels" . | nindent 8 }}
        app.kubernetes.io/component: gateway
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "duobft.pod" . | nindent 6 }}
      initContainers:
        - name: join
          {{- include "duobft.container" . | nindent 10 }}
          command: [duobft-setup, client, /data, /secret/client.key, /cluster]
          resources: {{ toJson .Values.gateway.resources }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: client, mountPath: /secret, readOnly: true}
            - {name: cluster, mountPath: /cluster, readOnly: true}
      containers:
        - name: gateway
          {{- include "duobft.container" . | nindent 10 }}
          command: [duobft, gateway, --dir, /data/own, --listen, ":2379", --commit, {{ .Values.gateway.commit }},
            --cert, /tls/tls.crt, --key, /tls/tls.key, --client-ca, /tls/ca.crt,
            --metrics, ":7500", --log-format, {{ .Values.logFormat }}]
          env:
            - {name: DUOBFT_DIR, value: /data/own}
          ports:
            - {name: etcd, containerPort: 2379}
            - {name: metrics, containerPort: 7500}
          {{- include "duobft.probes" . | nindent 10 }}
          resources: {{ toJson .Values.gateway.resources }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: data
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
        - name: client
          secret: {secretName: {{ .Values.gateway.clientSecret | quote }}, defaultMode: 288} # 0440
        - name: tls
          secret: {secretName: {{ .Values.gateway.tlsSecret | quote }}, defaultMode: 288}
        - {{ include "duobft.clusterVolume" . | nindent 10 | trim }}
{{- end }}
