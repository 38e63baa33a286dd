"use strict";

const $ = (selector) => document.querySelector(selector);
const pages = "/api/backend/item?table=pages";
const asJSON = (form) => new Blob([JSON.stringify(Object.fromEntries(new FormData(form)))], { type: "application/json" });

async function send(method, url, body, done) {
  const response = await fetch(url, { method, body });
  const { error } = response.status === 204 ? {} : await response.json();
  $("#status").textContent = error ?? done;
  if (error) return;
  $("#login").hidden = true;
  $("main").hidden = false;
  $("#pages").replaceChildren(...(await (await fetch(pages)).json()).map(editor));
}

function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action(form);
  });
}

function editor(page) {
  const form = $("#page").content.firstElementChild.cloneNode(true);
  const url = `${pages}&id=${page.id}`;
  form.elements.title.value = page.title;
  form.elements.body.value = page.body;
  form.elements.remove.addEventListener("click", () => send("DELETE", url, null, "Deleted."));
  onSubmit(form, () => send("PATCH", url, asJSON(form), "Saved."));
  return form;
}

onSubmit($("#login"), (form) => send("POST", "/api/login", new URLSearchParams(new FormData(form)), "Logged in."));
onSubmit($("#new"), (form) => send("POST", pages, asJSON(form), "Created.").then(() => form.reset()));
onSubmit($("#upload"), (form) => send("POST", "/api/media", new FormData(form), "Uploaded."));
