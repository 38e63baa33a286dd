rules:
  - name: article-saved
    match: {method: [PUT, PATCH], path: "/api/articles/{id}"}
    before:
      old: {get: "/api/articles/{{ path.id }}"}
    when: response.status == 200
    emit:
      - type: content.updated
        key: "article/{{ path.id }}"
        data:
          id: '{{ response.json("data.id") }}'
          article: '{{ response.json("data") }}'
      - type: content.published
        if: old.json("data.status") != "live" && response.json("data.status") == "live"
        data: {id: '{{ response.json("data.id") }}'}

cases:
  - name: a draft goes live
    request: &put {method: PUT, url: /api/articles/7}
    response: &live {json: {data: {id: 7, status: live}}}
    before: {/api/articles/7: {json: {data: {status: draft}}}}
    events:
      - {type: content.updated, key: article/7, data: {id: 7, article: {id: 7, status: live}}}
      - {type: content.published, key: "", data: {id: 7}}
  - name: it was live already
    request: *put
    response: *live
    before: {/api/articles/7: *live}
    events: [{type: content.updated}]
  - name: 404 is an answer
    request: *put
    response: *live
    before: {/api/articles/7: {status: 404, body: <h1>Not found</h1>}}
    events: [{type: content.updated}, {type: content.published}]
  - name: a failed look-up keeps the write and guesses nothing
    request: *put
    response: *live
    before: {/api/articles/7: {status: 403}}
    events: [{type: content.updated, incomplete: true}]
  - name: a failed look-up that did not matter
    request: *put
    response: {json: {data: {id: 7, status: draft}}}
    events: [{type: content.updated}]
  - name: an invalid reply is no empty value
    request: *put
    response: {body: '{"data":{"id":7'}
    before: {/api/articles/7: {json: {data: {status: draft}}}}
    events: [{type: content.updated, incomplete: true, data: {id: null}}]
  - name: refused
    request: *put
    response: {status: 422}
    events: []
  - name: the CMS crashed
    request: *put
    response: {status: 500}
    unknown: true
  - name: another method
    request: {url: /api/articles/7}
    events: []
  - name: another spelling of the path
    request: {method: patch, url: "//api/./x/../%61rticles/7/?a=b"}
    response: *live
    before: {/api/articles/7: *live}
    events: [{type: content.updated, key: article/7}]
  - name: numbers keep their digits, and secrets go
    request: *put
    response: {body: '{"data":{"id":18446744073709551615,"price":1.10,"api_key":"x"}}'}
    events:
      - {type: content.updated, data: {id: 18446744073709551615, article: {id: 18446744073709551615, price: 1.10}}}
