# A model server whose replicas cost the Hugging Face hub one download between them. Two dedicated
# members load the model, and keep it while no replica runs. See docs/recipes.md.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: hub
spec:
  huggingFace: {}
  memory: 64Mi # in each replica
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
      annotations:
        coopcache.io/role: client # so that scaling moves no blocks
    spec:
      containers:
        - name: app
          image: python:3.11.13-slim-bookworm
          command:
            - sh
            - -ec
            - |
              python -m pip install --quiet torch==2.13.0 transformers==5.27.1 huggingface_hub==2.8.0
              exec python -u -c "$0"
          args:
            - |
              import json
              from http.server import BaseHTTPRequestHandler, HTTPServer
              import torch
              from transformers import AutoModel, AutoTokenizer

              name = "sentence-transformers/all-MiniLM-L6-v2"
              tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)

              class Embed(BaseHTTPRequestHandler):
                  timeout = 10

                  def do_POST(self):
                      length = self.headers.get("Content-Length", "")
                      if not length.isdecimal() or int(length) > 65536:
                          return self.send_error(400, "Send up to 64 KiB of text, with a Content-Length")
                      text = self.rfile.read(int(length)).decode(errors="replace")
                      with torch.no_grad():
                          output = model(**tokenizer(text, truncation=True, return_tensors="pt"))
                      self.send_response(200)
                      self.end_headers()
                      self.wfile.write(json.dumps(output.last_hidden_state[0].mean(0).tolist()).encode())

              HTTPServer(("0.0.0.0", 8000), Embed).serve_forever()
          env:
            - {name: HOME, value: /tmp} # pip installs there, and the model is copied there
            - {name: USER, value: embedder} # torch asks for a name, and the image has none for this user
            - {name: PIP_NO_CACHE_DIR, value: "1"}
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
