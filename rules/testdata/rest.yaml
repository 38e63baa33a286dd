presets:
  - rest
  - name: rest
    params:
      path: /backend/item
      table: request.query("table") ?? request.json("table")
      id: request.query("id") ?? request.json("id")
      read: /backend/item?table={{ table }}&id={{ id }}
      record: data
      when: response.json("ok") == true
  - name: rest
    params: {path: /v1/notes, read: false, id_field: _id}

cases:
  - name: create
    request: {method: POST, url: /api/posts, json: {title: A}}
    response: {status: 201, json: {id: 9007199254740993, title: A, password_hash: x}}
    events:
      - type: item.posts.created
        key: item/posts/9007199254740993
        data: {table: posts, id: 9007199254740993, record: {id: 9007199254740993, title: A}}
  - name: create answered with only a Location
    request: {method: POST, url: /api/posts}
    response: {status: 201, headers: {Location: posts/12}}
    events: [{type: item.posts.created, key: item/posts/12, data: {id: 12, record: null}}]
  - name: a login creates nothing, although its reply has an id
    request: {method: POST, url: /api/Login}
    response: {json: {id: 3, jwt: x}}
    events: []
  - name: a POST whose reply names no record may be anything
    request: {method: POST, url: /api/recalculate}
    response: {json: {ok: true}}
    unknown: true
  - name: unless it says Created
    request: {method: POST, url: /api/posts}
    response: {status: 201}
    events: [{type: item.posts.created, incomplete: true}]
  - name: or the config names the table
    request: {method: POST, url: /v1/notes}
    response: {json: {ok: true}}
    events: [{type: item.notes.created, incomplete: true}]
  - name: a refused create
    request: {method: POST, url: /api/posts}
    response: {status: 422}
    events: []
  - name: a create that crashed
    request: {method: POST, url: /api/posts}
    response: {status: 500}
    unknown: true
  - name: update answered with 204
    request: {method: PATCH, url: /api/blog.posts/a%20b}
    response: {status: 204}
    before: {/api/blog.posts/a%20b: {json: {id: a b, title: A, n: 1}}}
    after: {/api/blog.posts/a%20b: {json: {id: a b, title: B, n: 1}}}
    events:
      - {type: item.blog_posts.updated, data: {id: a b, changes: {title: {old: A, new: B}}}}
  - name: delete carries the old record
    request: {method: DELETE, url: /api/posts/3}
    response: {status: 204}
    before: {/api/posts/3: {json: {id: 3, title: A}}}
    events: [{type: item.posts.deleted, key: item/posts/3, data: {id: 3, record: {id: 3, title: A}}}]
  - name: delete when the record cannot be read
    request: {method: DELETE, url: /api/posts/3}
    response: {status: 204}
    events: [{type: item.posts.deleted, incomplete: true, data: {id: 3, record: null}}]
  - name: refused
    request: {method: DELETE, url: /api/posts/3}
    response: {status: 403}
    events: []

  - name: one endpoint, create
    request: {method: POST, url: /backend/item, json: {table: news, data: {title: A}}}
    response: {json: {ok: true, data: {id: 5, title: A}}}
    events: [{type: item.news.created, key: item/news/5}]
  - name: one endpoint, update
    request: {method: PATCH, url: /backend/item, json: {table: news, id: 5}}
    response: {json: {ok: true, data: {id: 5, title: B}}}
    before: &five {"/backend/item?table=news&id=5": {json: {data: {id: 5, title: A}}}}
    events: [{type: item.news.updated, data: {changes: {title: {old: A, new: B}}}}]
  - name: one endpoint, delete
    request: {method: DELETE, url: "/backend/item?table=news&id=5"}
    response: {json: {ok: true}}
    before: *five
    events: [{type: item.news.deleted, data: {id: 5, record: {id: 5, title: A}}}]
  - name: one endpoint, refused with 200
    request: {method: DELETE, url: "/backend/item?table=news&id=5"}
    response: {json: {ok: false}}
    events: []

  - name: no read API, create
    request: {method: POST, url: /v1/notes}
    response: {json: {_id: n1, text: A}}
    events: [{type: item.notes.created, key: item/notes/n1}]
  - name: no read API, update
    request: {method: PUT, url: /v1/notes/n1}
    response: {json: {_id: n1, text: B}}
    events: [{type: item.notes.updated, data: {changes: {text: {old: A, new: B}}}}]
  - name: no read API, delete
    request: &delete {method: DELETE, url: /v1/notes/n1}
    events: [{type: item.notes.deleted, data: {record: {_id: n1, text: B}}}]
  - name: no read API, forgotten
    request: *delete
    events: [{type: item.notes.deleted, data: {record: null}}]
