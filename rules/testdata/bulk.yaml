define:
  item_at(id):
    get: ["/posts/{{ id }}", "/pages/{{ id }}"]
  summary(p): {id: "{{ p.id }}", status: "{{ p.status }}"}
  trash:
    get: /trash?size=2&after={{ cursor }}
    items: reply.json("items")
    next: reply.json("next")
  events(old, new):
    - {if: old == nil && new != nil, type: content.created, data: "{{ summary(new) }}"}
    - {if: new == nil && old != nil, type: content.deleted, data: "{{ summary(old) }}"}
    - {if: new != nil, type: content.saved, data: {changes: "{{ changes(old, new) }}"}}

rules:
  - name: bulk
    match: {path: /bulk}
    each: map(list(request.field("ids")), intval(#))
    before: {old: item_at(item).json()}
    after: {new: item_at(item).json()}
    when: response.status == 302 && item != 0
    key: "post/{{ item }}"
    emit:
      - use: events(old, new)
  - name: empty-trash
    match: {path: /empty}
    before: {listed: trash.items}
    each: listed
    emit: [{type: content.deleted, key: "post/{{ item }}"}]
  - name: batch
    match: {method: POST, path: /batch}
    each: request.json("requests")
    after: {answer: 'response.json("responses")[index]'}
    when: answer.status < 300
    unknown: answer.status == 599
    emit:
      - {type: "batch.{{ url(item.path).query('op') }}", data: {id: '{{ numeric(capture(item.path, "/([0-9]+)")) }}'}}
  - name: titles
    match: {method: POST, path: /titles}
    after:
      skipped: {if: false, get: /never}
    emit:
      - type: listed
        data:
          all: '{{ let mark = "?"; map([1, 2], try(item_at(#).json("status"), mark + string(#index))) }}'
          skipped: "{{ skipped == nil }}"
          whole: '{{ try(summary(item_at(2).json()), "none") }}'

cases:
  - name: per-item look-ups, with a fall-back
    request: {url: "/bulk?ids[]=1&ids[]=2&ids[]=x&ids[]=3"}
    response: {status: 302}
    before:
      /posts/1: {json: {id: 1, status: draft}}
      /posts/2: &gone {status: 404}
      /pages/2: {json: {id: 2, status: live}}
      /posts/3: *gone
      /pages/3: *gone
    after:
      /posts/1: {json: {id: 1, status: live}}
      /posts/2: *gone
      /pages/2: *gone
      /posts/3: *gone
      /pages/3: *gone
    events:
      - {type: content.saved, key: post/1, data: {changes: {status: {old: draft, new: live}}}}
      - {type: content.deleted, key: post/2, data: {id: 2, status: live}}
  - name: a failed look-up spoils only its item, and only what needs it
    request: {url: "/bulk?ids[]=1&ids[]=2"}
    response: {status: 302}
    before: {/posts/2: &two {json: {id: 2}}}
    after: {/posts/1: {json: {id: 1}}, /posts/2: *two}
    events:
      - {type: content.saved, key: post/1, incomplete: true, data: {changes: null, incomplete: true}}
      - {type: content.saved, key: post/2, data: {changes: {}, incomplete: null}}
  - name: nothing can be told
    request: {url: "/bulk?ids=1"}
    response: {status: 302}
    unknown: true
  - name: refused as a whole
    request: {url: "/bulk?ids=1"}
    response: {status: 200}
    events: []
  - name: paged by cursor
    request: {url: /empty}
    before:
      /trash?size=2: {json: {items: [1, 2], next: a&b}}
      /trash?size=2&after=a%26b: {json: {items: [3], next: ""}}
    events: [{type: content.deleted, key: post/1}, {type: content.deleted}, {type: content.deleted, key: post/3}]
  - name: half a listing is no listing
    request: {url: /empty}
    before: {"/trash?size=2": {json: {items: [1, 2], next: b}}}
    unknown: true
  - name: a reply without its list is no empty list
    request: {url: /empty}
    before: {/trash: {json: {error: busy}}}
    unknown: true
  - name: a batch
    request: {method: POST, url: /batch, json: {requests: [{path: "/p/1?op=a.b"}, {path: "/p/2?op=x"}, {path: "/p/3?op=x"}]}}
    response: {status: 207, json: {responses: [{status: 200}, {status: 403}, {status: 599}]}}
    events: [{type: batch.a_b, data: {id: 1}}]
    unknown: true
  - name: try inside map
    request: {method: POST, url: /titles}
    after: {/posts/1: {json: {status: live}}}
    events: [{type: listed, incomplete: true, data: {all: [live, "?1"], skipped: true, whole: none}}]
