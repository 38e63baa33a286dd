# sidehook beside an Envoy on the same machine. envoy.yaml is what
# `sidehook envoy config` prints for this file, and bootstrap.yaml what it
# prints with --xds.
listen: off                       # Envoy takes the site's traffic
upstream: http://127.0.0.1:8081   # the CMS, for Envoy's route and for look-ups
envoy:
  listen: 127.0.0.1:9002          # in Kubernetes: 0.0.0.0:9002
  generate:
    listen: 0.0.0.0:10000
rules:
  - name: article-saved
    match: {method: PUT, path: "/api/articles/{id}"}
    emit:
      - type: content.updated
        key: "article/{{ path.id }}"
        data: {id: "{{ path.id }}", title: '{{ response.json("title") }}'}
