about:
  description: Any JSON API that creates, updates and deletes records.

params:
  path:
    default: /api/{table}/{id}
    description: The URL of one record. Creating is a POST to the same path without its final /{id}.
  table:
    default: null
    description: >-
      An expression for the table's name, such as request.json("table") or request.query("table").
      Without it: the path's {table}, or else the segment before the id.
  id:
    default: null
    description: >-
      An expression for the id in an update or a delete, such as request.json("id").
      Without it: the path's {id}.
  id_field:
    default: id
    description: The field of a record that holds its id.
  record:
    default: "@this"
    description: Where a reply has the record, as a gjson path such as data.
  read:
    default: null
    description: >-
      The URL that reads one record, for changes and for what a delete removed. It may use
      {{ table }} and {{ id }}. Without it: the request's own path, if that has the id. With false,
      or with no such URL, the last record that passed through stands in.
  when:
    default: response.status >= 200 && response.status < 300
    description: The condition for success, for an API that refuses with 200.
  not_tables:
    default: [auth, graphql, login, logout, oauth, query, refresh, search, signin, signout, token]
    description: Names in the place of the table to which a POST creates nothing.

define:
  table: '{{ params.table ?? "path.table ?? collection" }}'
  collection: 'split(request.path, "/")[path.id == nil ? -1 : -2]'
  id: 'numeric({{ params.id ?? "path.id" }})'
  reads: params.read != false && (params.read != nil || params.id == nil)

  # A reply need not be a record, or even JSON: 204 is common.
  record_in(message): >-
    let found = try(message.json(params.record));
    found[params.id_field] != nil ? found : nil
  replied: record_in(response)
  stored:
    if: reads && id != nil
    get: '{{ type(params.read) == "string" ? params.read : "{{ request.path }}" }}'
  previous: 'reads ? record_in(stored) : state("item/" + table + "/" + string(id))'

rules:
  - name: created
    match:
      method: POST
      path: '{{ trimSuffix(params.path, "/{id}") }}'
      if: table != nil && lower(string(table)) not in params.not_tables
    after:
      new_id: >-
        try(replied[params.id_field], numeric(capture(response.location.path, "[^/]+$")), id)
      # A bare {table} fits any endpoint, so the reply must show that a record was made.
      creation: not (params.path contains "{table}") || response.status == 201 || new_id != nil
    when: "({{ params.when }}) && creation"
    unknown: "response.status in [500, 502, 504] || try({{ params.when }})"
    key: item/{{ table }}/{{ new_id }}
    emit:
      - type: item.{{ table }}.created
        description: A record was created.
        data: {table: "{{ table }}", id: "{{ new_id }}", record: "{{ replied }}"}
      - if: not reads && replied != nil
        remember: "{{ replied }}"

  - name: updated
    match:
      method: [PUT, PATCH]
      path: &item '{{ params.id != nil || params.path contains "{id" ? params.path : params.path + "/{id}" }}'
      if: table != nil
    before: {old: previous}
    after: {new: 'replied ?? record_in(stored)'}
    when: "{{ params.when }}"
    key: item/{{ table }}/{{ id }}
    emit:
      - type: item.{{ table }}.updated
        description: A record was changed.
        data: {table: "{{ table }}", id: "{{ id }}", record: "{{ new }}", changes: "{{ changes(old, new) }}"}
      - if: not reads
        remember: "{{ new }}"

  - name: deleted
    match: {method: DELETE, path: *item, if: table != nil}
    before: {old: previous}
    when: "{{ params.when }}"
    key: item/{{ table }}/{{ id }}
    emit:
      - type: item.{{ table }}.deleted
        description: A record was deleted. The event has the record as it was.
        data: {table: "{{ table }}", id: "{{ id }}", record: "{{ old ?? replied }}"}
      - if: not reads
        remember: null
