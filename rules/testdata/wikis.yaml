# The wiki presets' parameters. The tests in test/wikis run the real wikis.
presets:
  - {name: mediawiki, params: {script_path: /w, failed_logins: 1/1h}}
  - {name: dokuwiki, base: /doku, params: {failed_logins: 1/1h}}

cases:
  - name: MediaWiki's API under script_path
    request: {method: POST, url: /w/api.php, form: {action: edit, title: a}}
    response: {status: 200, json: {edit: {result: Success, title: A, new: "", newrevid: 7}}}
    after:
      /w/api.php?action=query&prop=info|revisions&inprop=url&revids=7&format=json&formatversion=2:
        json: {query: {pages: [{pageid: 3, title: A, revisions: [{user: Ann}]}]}}
    events: [{type: content.created, key: page/A, data: {id: 3, title: A, actor: Ann}}]
  - name: another api.php
    request: {method: POST, url: /api.php, form: {action: edit, title: a}}
    response: {status: 200, json: {edit: {result: Success, title: A, newrevid: 8}}}
    events: []
  - name: a failed MediaWiki login
    request: &mediawiki {method: POST, url: /w/api.php, form: {action: login, lgname: ann}}
    response: &failed {status: 200, json: {login: {result: Failed}}}
    events: [{type: auth.login_failed, data: {username: ann}}]
  - name: one past its cap
    request: *mediawiki
    response: *failed
    events: []
  - name: a failed DokuWiki login under a sub-path
    request: &dokuwiki {method: POST, url: /doku/doku.php, form: {u: ann, p: x}}
    response: &forbidden {status: 403, headers: {Set-Cookie: DW1=deleted; Max-Age=0}}
    events: [{type: auth.login_failed, data: {username: ann}}]
  - name: one past that cap
    request: *dokuwiki
    response: *forbidden
    events: []
