# A model server whose replicas cost the Hugging Face hub one download between them. Two dedicated
# members load the model before the first replica starts, and keep it while none runs. Try:
#
#   kubectl port-forward deploy/embedder 8000 &
#   curl -d 'a sentence' http://127.0.0.1:8000
#
# For a gated or private model, write `huggingFace: {tokenSecretName: hf-token}`, and:
#
#   kubectl create secret generic hf-token --from-literal=HF_TOKEN=...
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: hub
spec:
  huggingFace: {}
  dedicated:
    replicas: 2
    memory: 1Gi
  preload:
    - {repository: sentence-transformers/all-MiniLM-L6-v2, revision: main}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: embedder
spec:
  replicas: 3
  selector:
    matchLabels: {app: embedder}
  template:
    metadata:
      labels:
        app: embedder
        coopcache.io/cache: hub # sets HF_ENDPOINT
    spec:
      containers:
        - name: app
          image: huggingface/transformers-pytorch-gpu:latest # or any with torch and transformers
          command:
            - python3
            - -c
            - |
              import json
              from http.server import BaseHTTPRequestHandler, HTTPServer
              from transformers import AutoModel, AutoTokenizer

              name = "sentence-transformers/all-MiniLM-L6-v2"
              tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)

              class Embed(BaseHTTPRequestHandler):
                  def do_POST(self):
                      text = self.rfile.read(int(self.headers["Content-Length"])).decode()
                      tokens = tokenizer(text, truncation=True, return_tensors="pt")
                      vector = model(**tokens).last_hidden_state[0].mean(0)
                      self.send_response(200)
                      self.end_headers()
                      self.wfile.write(json.dumps(vector.tolist()).encode())

              HTTPServer(("", 8000), Embed).serve_forever()
          env:
            - {name: HF_HOME, value: /tmp/huggingface}
            - {name: USER, value: embedder} # torch asks for a name, and the image has none for this user
          ports:
            - containerPort: 8000
          readinessProbe:
            tcpSocket: {port: 8000}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
