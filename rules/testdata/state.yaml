rules:
  - name: save
    match: {method: POST, path: /save}
    key: 'page/{{ request.form("id") }}'
    after:
      old: state("page/" + request.form("id"))
      new:
        title: '{{ request.form("title") }}'
        text: '{{ digest(request.form("text")) }}'
        long: '{{ repeat(request.form("title"), 201) }}'
        token: '{{ request.form("token") }}'
    emit:
      - {type: saved, data: {changes: "{{ changes(old, new) }}", kept: "{{ old == nil ? nil : sort(keys(old)) }}"}}
      - remember: "{{ new }}"
  - name: delete
    match: {method: POST, path: /delete}
    emit: [{key: 'page/{{ request.form("id") }}', remember: null}]
  - name: login-failed
    match: {method: POST, path: /login}
    when: response.status == 200
    unknown: false
    limit: 2/1h
    emit: [{type: auth.login_failed}]
  - name: functions
    match: {method: POST, path: /functions}
    emit:
      - type: values
        data:
          intval: '{{ map([" 12abc", "-3.9", "abc", "99999999999999999999", true, [7], nil], intval(#)) }}'
          numeric: '{{ map(["12", "012", "1.5", "18446744073709551615"], numeric(#)) }}'
          list: '{{ [list(nil), list("a"), list({b: 2, a: 1}), list(split("a,b", ","))] }}'
          merge: '{{ merge({a: 1, b: 1}, nil, {a: 2, b: nil, c: nil}) }}'
          pick: '{{ pick({a: 1, b: 2}, ["a", "c"]) }}'
          md5: '{{ md5("a") }}'
          urldecode: '{{ urldecode("a+b%21%zz") }}'
          capture: '{{ [capture("ab12", "[0-9]+"), capture("ab", "x"), capture(nil, ".*"), capture("ab", "(" + "b)")] }}'
          json: '{{ fromJSON("[9007199254740993]")[-1] }}'
          date: '{{ date("2026-01-02T03:04:05+01:00").UTC().Format("15:04") }}'
          logic: '{{ [!nil, nil || true, nil ? 1 : 2, filter([{a: true}, {}], .a), known(nil), known(int("x"))] }}'
          braces: '{{ {a: {b: "}}"}}.a.b }}!'
          plain: [1.50, "007", 007, true, null]

cases:
  - name: nothing is known at first
    request: &first {method: POST, url: /save, form: {id: 1, title: A, text: one, token: t1}}
    events: [{type: saved, data: {changes: null}}]
  - name: long text is only flagged, and secrets are neither kept nor compared
    request: {method: POST, url: /save, form: {id: 1, title: B, text: two, token: t2}}
    events:
      - type: saved
        data: {changes: {title: {old: A, new: B}, text: {changed: true}, long: {changed: true}}, kept: [long, text, title]}
  - {name: forget, request: {method: POST, url: /delete, form: {id: 1}}, events: []}
  - {name: forgotten, request: *first, events: [{type: saved, data: {changes: null}}]}
  - name: a key with a hole in it is left out
    request: {method: POST, url: /save, form: {title: A}}
    events: [{type: saved, key: "", incomplete: true}]

  - {name: refusals do not count, request: &login {method: POST, url: /login}, response: {status: 500}, events: []}
  - {request: *login, events: &failed [{type: auth.login_failed}]}
  - {request: *login, events: *failed}
  - {name: over the cap, request: *login, events: []}

  - request: {method: POST, url: /functions}
    events:
      - type: values
        data:
          intval: [12, -3, 0, 9223372036854775807, 1, 1, null]
          numeric: [12, "012", "1.5", 18446744073709551615]
          list: [[], [a], [1, 2], [a, b]]
          merge: {a: 2, b: 1, c: null}
          pick: {a: 1}
          md5: 0cc175b9c0f1b6a831c399e269772661
          urldecode: a b!%zz
          capture: ["12", null, null, b]
          json: 9007199254740993
          date: "02:04"
          logic: [true, true, 2, [{a: true}], true, false]
          braces: "}}!"
          plain: [1.5, "007", "007", true, null]
