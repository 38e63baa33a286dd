# The rule language's part of docs/config.schema.json. The rest comes from the Go types.
scalar: {type: [string, number, boolean, "null"]}
scalars:
  anyOf: [{$ref: "#/$defs/scalar"}, {type: array, items: {$ref: "#/$defs/scalar"}}]
fields: {type: object, additionalProperties: {$ref: "#/$defs/scalars"}}

presets:
  anyOf: [{$ref: "#/$defs/preset"}, {type: [array, "null"], items: {$ref: "#/$defs/preset"}}]
preset:
  anyOf:
    - {type: string, examples: [wordpress, mediawiki, dokuwiki, rest]}
    - type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {type: string, examples: [wordpress, mediawiki, dokuwiki, rest]}
        base: {type: string, description: "The sub-path that the site is installed under, such as /blog."}
        params: {type: object, description: "The preset's parameters: see `sidehook rules show NAME`."}
        disable: {$ref: "#/$defs/scalars", description: Names of the preset's rules to switch off.}
        rules: {$ref: "#/$defs/rules", description: Your rules, with the preset's definitions and normalising.}

rules:
  anyOf: [{$ref: "#/$defs/rule"}, {type: [array, "null"], items: {$ref: "#/$defs/rule"}}]
rule:
  type: object
  additionalProperties: false
  required: [name]
  properties:
    name: {$ref: "#/$defs/scalar", description: "Unique. Shown in logs, metrics and each event's trail."}
    description: {type: string}
    enabled: {$ref: "#/$defs/scalar", description: "A condition on params and credentials, asked at load."}
    match:
      description: Which requests the rule is about. A list gives alternatives.
      anyOf: [{$ref: "#/$defs/match"}, {type: array, items: {$ref: "#/$defs/match"}}]
    poll: {type: object, description: "In place of match: a listing to compare with the last known state."}
    ignore: {type: boolean, description: Hide matching requests from the other rules.}
    before: {$ref: "#/$defs/define", description: Named values and look-ups, worked out before the request is forwarded.}
    after: {$ref: "#/$defs/define", description: Named values and look-ups, worked out once the response is in.}
    when: {$ref: "#/$defs/scalar", description: "A condition: the CMS accepted the write. Default: any 2xx status."}
    unknown: {$ref: "#/$defs/scalar", description: "A condition: the outcome cannot be told."}
    each: {type: string, description: An expression that gives a list. The rule runs once per item.}
    key: {$ref: "#/$defs/scalar", description: "A template that names the item, for ordering, debounce and last known state."}
    emit:
      anyOf: [{$ref: "#/$defs/entry"}, {type: array, items: {$ref: "#/$defs/entry"}}]
    limit: {type: string, description: A rate cap such as 30/1m.}

match:
  type: object
  additionalProperties: false
  properties:
    method: {$ref: "#/$defs/scalars"}
    path: {$ref: "#/$defs/scalars", description: "A pattern such as /api/{table}/{id}."}
    host: {$ref: "#/$defs/scalars"}
    query: {$ref: "#/$defs/fields", description: Fields of the query.}
    field: {$ref: "#/$defs/fields", description: "Fields of the form, else of the query."}
    header: {$ref: "#/$defs/fields"}
    if: {$ref: "#/$defs/scalar", description: Any other test of the request.}

entry:
  type: object
  additionalProperties: false
  properties:
    type: {type: string, description: "The event's type, such as content.updated."}
    description: {type: string}
    if: {$ref: "#/$defs/scalar"}
    key: {$ref: "#/$defs/scalar"}
    data: {type: [object, string], description: "Templates for the event's fields, or one that gives an object."}
    use: {type: string, description: A call of an event list from define.}
    remember: {description: A template for the key's last known state.}

define: {type: [object, "null"]}

normalize:
  type: object
  additionalProperties: false
  properties:
    base: {type: string, description: "Removed from paths, and put before look-up URLs."}
    ignore_case: {type: boolean}
    charset: {type: string, description: The charset of forms that declare none.}
    rewrite: {type: [array, object], description: Other spellings of a route.}
    method: {type: object, description: Where a method override may stand.}
