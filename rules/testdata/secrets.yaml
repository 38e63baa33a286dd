rules:
  - name: saved
    match: {method: PUT, path: /user}
    key: user/1
    emit:
      - type: user.updated
        data:
          text: 'Saved {{ response.json("user") }} of {{ response.json("all") }}'
          before: '{{ state("user/1") }}'
          changes: '{{ changes(state("user/1"), response.json("user")) }}'
      - remember: '{{ response.json("user") }}'

cases:
  - name: an object inside text loses its secret fields
    request: &put {method: PUT, url: /user}
    response: {json: {user: {password: a, prefs: {n: 1, token: a}}, all: [{id: 1, salt: a}]}}
    events: [{type: user.updated, data: {text: 'Saved {"prefs":{"n":1}} of [{"id":1}]'}}]
  - name: so do state and changes
    request: *put
    response: {json: {user: {password: b, prefs: {n: 2, token: b}}}}
    events:
      - type: user.updated
        data: {before: {prefs: {n: 1}}, changes: {prefs: {old: {n: 1}, new: {n: 2}}}}
