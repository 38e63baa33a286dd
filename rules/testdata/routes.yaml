normalize:
  base: /blog/
  ignore_case: true
  rewrite:
    - {path: "/index.php/{rest...}", to: "/{rest}"}
    - {field: route, except: "/admin/{...}", to: "/api/{route}"}
  method: {from: [query._method, header.X-HTTP-Method-Override], path: "/api/{...}"}

rules:
  - name: heartbeat
    match: {path: /admin/ajax, field: {action: heartbeat}}
    ignore: true
  - name: delete
    match: {method: delete, path: "/api/{kind:posts|pages}/{id:[0-9]+}"}
    emit: [{type: deleted, key: "{{ path.kind }}/{{ path.id }}", data: {method: "{{ request.method }}", path: "{{ request.path }}"}}]
  - name: file
    match: {method: PUT, path: ["/files/v-{n}.json", "/tree/{rest...}"], host: "*.example.com"}
    emit: [{type: file, key: "{{ path.n ?? path.rest }}"}]
  - name: ajax
    match:
      - {path: /admin/ajax, field: {action: [save, "bulk-*"]}}
      - {path: /admin/ajax, query: {go: "*"}, header: {X-Mode: fast}}
      - {path: /admin/ajax, field: {"do[save]": "*"}, if: request.field("id") != nil}
    emit: [{type: ajax}]
  - name: off
    enabled: not credentials
    match: {method: DELETE}
    emit: [{type: never}]

cases:
  - request: {method: DELETE, url: /blog/api/posts/7}
    events: &deleted [{type: deleted, key: posts/7, data: {method: DELETE, path: /api/posts/7}}]
  - request: {method: DELETE, url: /Blog/API/Posts/7/}
    events: [{type: deleted, key: Posts/7}]
  - {request: {url: "/blog/index.php/api/posts/7?_method=delete"}, events: *deleted}
  - {request: {url: "/blog?route=%2Fposts%2F7", headers: {X-HTTP-Method-Override: DELETE}}, events: *deleted}
  - {request: {url: /blog/api/posts/7, headers: {X_HTTP_Method_Override: DELETE}}, events: *deleted}
  - {request: {method: POST, url: "/blog/any?route=x&_method=DELETE", form: {route: /posts/7}}, events: *deleted}
  - {name: only a POST has form fields, request: {method: PUT, url: "/blog/api/other?_method=DELETE", form: {route: /posts/7}}, events: []}
  - {name: a read by another verb, request: {method: DELETE, url: "/blog/api/posts/7?_method=GET"}, events: []}
  - {name: outside the base, request: {method: DELETE, url: /api/posts/7}, events: []}
  - {name: beside the base, request: {method: DELETE, url: /blogs/api/posts/7}, events: []}
  - {name: no number, request: {method: DELETE, url: /blog/api/posts/7x}, events: []}
  - {name: an escaped slash is no separator, request: {method: DELETE, url: /blog/api/posts%2F7}, events: []}
  - {name: no rewriting here, request: {method: DELETE, url: "/blog/admin/x?route=/posts/7"}, events: []}

  - request: {method: PUT, url: /blog/files/v-1%2F%25.json, headers: &host {Host: "A.example.com:8080"}}
    events: [{type: file, key: 1/%}]
  - {request: {method: PUT, url: /blog/tree/a/b%20c, headers: *host}, events: [{type: file, key: a/b c}]}
  - {name: another host, request: {method: PUT, url: /blog/tree/a}, events: []}

  - {request: {url: "/blog/admin/ajax?action=bulk-edit"}, events: &ajax [{type: ajax}]}
  - {name: the form beats the query, request: {method: POST, url: "/blog/admin/ajax?action=x", form: {action: save}}, events: *ajax}
  - {request: {method: POST, url: "/blog/admin/ajax?action=save", form: {action: x}}, events: []}
  - {name: two alternatives fire once, request: {url: "/blog/admin/ajax?action=save&go", headers: &fast {X-Mode: fast}}, events: *ajax}
  - {request: {url: "/blog/admin/ajax?go"}, events: []}
  - {request: {method: POST, url: /blog/admin/ajax, form: {"do[save]": "", id: 1}}, events: *ajax}
  - {request: {method: POST, url: /blog/admin/ajax, form: {"do[save]": ""}}, events: []}
  - {name: ignored, request: {method: POST, url: "/blog/admin/ajax?go", headers: *fast, form: {action: heartbeat}}, events: []}
