normalize: {charset: shift_jis}

rules:
  - name: form
    match: {method: POST, path: /form}
    emit:
      - type: seen
        data:
          a: '{{ request.field("a") }}'
          in_query: '{{ request.query("a") }}'
          ids: '{{ map(request.field("ids"), intval(#)) }}'
          save: '{{ request.form("do[save]") }}'
          action: '{{ request.field_keys("do")[0] }}'
          file: '{{ request.file("upload") }}'
          absent: '{{ request.form("none").x[3].y ?? "nil" }}'
  - name: json
    match: {method: POST, path: /json}
    when: response.json("ok") != false
    emit:
      - {type: seen, data: {id: '{{ response.json("id") }}', next: '{{ response.json().id + 1 }}', text: 'n{{ response.json("id") }}'}}
  - name: xml
    match: {method: POST, path: /xml}
    emit:
      - type: seen
        data:
          id: '{{ response.xml("//term/@id") }}'
          names: '{{ response.xml_all("//name") }}'
          count: '{{ response.xml("count(//name)") }}'
  - name: html
    match: {method: POST, path: /html}
    when: response.html("#error") == nil
    emit:
      - {type: seen, data: {text: '{{ response.html("a.new") }}', links: '{{ response.html_all("a", "href") }}'}}
  - name: xmlrpc
    match: {method: POST, path: /rpc, if: request.xmlrpc().method == "page.new"}
    when: response.xmlrpc().fault == nil
    emit:
      - {type: seen, data: {id: "{{ response.xmlrpc().result }}", title: "{{ request.xmlrpc().calls[0].params[1].title }}"}}
  - name: graphql
    match: {path: /graphql, if: request.graphql("savePost").operation == "mutation"}
    after: {call: request.graphql("savePost")}
    emit:
      - {type: seen, data: {title: "{{ call.args.title }}", id: "{{ response.json().data[call.alias].id }}"}}
  - name: cookies
    match: {method: POST, path: /session}
    when: response.cookie("login_*") != nil || response.clears("login_*")
    emit:
      - {type: seen, data: {set: '{{ response.cookie("login_*") }}', had: '{{ request.cookie("login_*") }}', all: '{{ request.cookies("login_*") }}'}}
  - name: put
    match: {method: PUT, path: /form}
    emit: [{type: seen, data: {field: '{{ request.field("a") }}', form: '{{ request.form("a") }}'}}]
  - name: location
    match: {method: POST, path: /admin/save}
    when: response.location.query("saved") == "1"
    emit:
      - {type: seen, data: {path: "{{ response.location.path }}", fragment: "{{ response.location.fragment }}"}}

cases:
  - name: fields as PHP reads them
    request: {method: POST, url: "/form?a=q", form: {a: [first, last], "ids[]": [12abc, 1e2, x], "do[save]": Go, "do[cancel]": x}}
    events: [{type: seen, data: {a: last, in_query: q, ids: [12, 100, 0], save: Go, action: save, absent: nil}}]
  - name: the form of a PUT overrides no field
    request: {method: PUT, url: "/form?a=q", form: {a: f}}
    events: [{type: seen, data: {field: q, form: f}}]
  - name: multipart
    request:
      method: POST
      url: /form?ids[]=1
      headers: {Content-Type: multipart/form-data; boundary=B}
      body: "--B\r\nContent-Disposition: form-data; name=\"upload\"; filename=\"a.png\"\r\nContent-Type: image/png\r\n\r\n12345\r\n\
        --B\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\nafter\r\n--B--\r\n"
    events: [{type: seen, data: {a: after, ids: [1], file: {name: a.png, type: image/png, size: 5}}}]
  - name: a legacy charset
    request: {method: POST, url: "/form?ids[]=1&a=%93%FA%96%7B", headers: {Content-Type: application/x-www-form-urlencoded}, body: a=%93%FA}
    events: [{type: seen, data: {a: 日, in_query: 日本}}]
  - name: JSON behind a notice, with a duplicate key
    request: &json {method: POST, url: /json}
    response: {headers: {Content-Type: text/html}, body: "<br />\n<b>Notice</b>: x in <b>a.php</b> on line <b>3</b><br />\n{\"id\":1,\"id\":9007199254740993}"}
    events: [{type: seen, data: {id: 9007199254740993, next: 9007199254740994, text: n9007199254740993}}]
  - name: what is not JSON does not satisfy !=
    request: *json
    response: {body: <html>}
    unknown: true
  - name: but with 4xx it is a refusal
    request: *json
    response: {status: 403, body: <html>}
    events: []
  - name: XML
    request: {method: POST, url: /xml}
    response: {body: '<r><term id="4"><name>A</name><name><![CDATA[B & C]]></name></term></r>'}
    events: [{type: seen, data: {id: "4", names: [A, B & C], count: 2}}]
  - name: HTML
    request: {method: POST, url: /html}
    response: {body: '<a href=/a>x</a><a class=new href="/b?x=1&amp;y"> Caf&eacute; </a><a>y</a>'}
    events: [{type: seen, data: {text: Café, links: [/a, "/b?x=1&y"]}}]
  - name: HTML with an error
    request: {method: POST, url: /html}
    response: {body: <p id=error></p>}
    events: []
  - name: XML-RPC
    request: &rpc
      method: POST
      url: /rpc
      body: >-
        <methodCall><methodName>page.new</methodName><params><param><value>me</value></param><param><value><struct>
        <member><name>title</name><value>A</value></member></struct></value></param></params></methodCall>
    response: {body: <methodResponse><params><param><value><int>7</int></value></param></params></methodResponse>}
    events: [{type: seen, data: {id: 7, title: A}}]
  - name: an XML-RPC fault
    request: *rpc
    response:
      body: >-
        <methodResponse><fault><value><struct><member><name>faultCode</name><value><int>403</int></value></member>
        </struct></value></fault></methodResponse>
    events: []
  - name: GraphQL by field, with variables
    request: {method: POST, url: /graphql, json: {query: "mutation X($t: String) { it: savePost(title: $t) { id } }", variables: {t: A}}}
    response: {json: {data: {it: {id: 3}}}}
    events: [{type: seen, data: {title: A, id: 3}}]
  - name: GraphQL that only names the field
    request: {method: POST, url: /graphql, json: {query: 'query savePost { savePost: posts(q: "savePost") { id } }'}}
    events: []
  - name: GraphQL in the query
    request: {url: "/graphql?query=mutation%7BsavePost(title:%22B%22)%7Bid%7D%7D"}
    response: {json: {data: {savePost: {id: 4}}}}
    events: [{type: seen, data: {title: B, id: 4}}]
  - name: a cookie that is set
    request: {method: POST, url: /session}
    response: {headers: {Set-Cookie: [other=1, login_ab=ann%7C1; Path=/]}}
    events: [{type: seen, data: {set: ann|1, had: null}}]
  - name: a cookie that is cleared
    request: {method: POST, url: /session, headers: {Cookie: x=1; login_ab=ann; login_ab=bob; login.c=%7C}}
    response: {headers: {Set-Cookie: login_ab=deleted; Max-Age=0}}
    events: [{type: seen, data: {set: null, had: ann, all: [ann, bob, "|"]}}]
  - name: a relative Location with a stray percent sign
    request: &save {method: POST, url: /admin/save}
    response: {status: 302, headers: {Location: "100%/list?saved=1#row-4"}}
    events: [{type: seen, data: {path: /admin/100%/list, fragment: row-4}}]
  - name: a login redirect that repeats the URL
    request: *save
    response: {status: 302, headers: {Location: "/login?to=%2Flist%3Fsaved%3D1"}}
    events: []
  - name: no Location
    request: *save
    events: []
