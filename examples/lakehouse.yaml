# A Delta table in events/, a table of plain Parquet files in sales/, and a query of the second.
# See docs/recipes.md. The Job needs Kubernetes 1.29 or later in order to complete.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: lake
spec:
  origin:
    endpoint: http://s3.storage:8333 # omit for AWS
    region: us-east-1
    buckets: [lake]
    credentials: {secretName: s3-keys}
    revalidateAfter: 5s # how soon a commit by a writer outside the cache shows
  memory: 256Mi
  dedicated:
    replicas: 2
    memory: 2Gi
  zones: Separate # a scan reads no bytes from another zone
  rules: # the first match wins
    - {bucket: lake, prefix: tmp/, keep: Never} # spills are read once
    - {bucket: lake, prefix: events/_delta_log/} # its checkpoints are Parquet too, and may be rewritten
    - {bucket: lake, prefix: events/, suffix: .parquet, revalidateAfter: Never}
    - {bucket: lake, prefix: sales/, revalidateAfter: Never, listings: 5m}
  sidecar:
    placeholderCredentials: true
---
apiVersion: batch/v1
kind: Job
metadata:
  name: query
spec:
  template:
    metadata:
      labels:
        coopcache.io/cache: lake
      annotations:
        coopcache.io/role: client
    spec:
      restartPolicy: Never
      containers:
        - name: app
          image: python:3.11.13-slim-bookworm
          command:
            - sh
            - -ec
            - |
              python -m pip install --quiet duckdb==1.5.5 duckdb-extensions==1.5.5 duckdb-extension-httpfs==1.5.5
              exec python -u -c "$0"
          args:
            - |
              import os
              import duckdb, duckdb_extensions

              duckdb_extensions.import_extension("httpfs")  # or INSTALL httpfs, which downloads it
              sidecar = os.environ["AWS_ENDPOINT_URL_S3"].removeprefix("http://")
              duckdb.sql(f"""LOAD httpfs; CREATE SECRET (TYPE s3, KEY_ID 'placeholder', SECRET 'placeholder',
                             ENDPOINT '{sidecar}', URL_STYLE 'path', USE_SSL false)""")
              totals = duckdb.sql("""SELECT year, sum(amount) FROM 's3://lake/sales/year=*/*.parquet'
                                     GROUP BY year ORDER BY year""")
              print(totals.fetchall())
          env:
            - {name: HOME, value: /tmp} # pip installs there
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
