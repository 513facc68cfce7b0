// What all pages share. page.py has the other half. What a user types reaches a page only as text.

const TYPING = 700; // milliseconds without a key, after which the server is asked
const PATIENCE = 30_000; // milliseconds without a reply, after which the request may have been lost
const COMPUTING = "Computing…";

function element(name, attributes = {}, ...children) {
  const made = document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") made.addEventListener(key, value);
    else made.setAttribute(key, value);
  }
  made.append(...children);
  return made;
}

// `markup` comes from the server, which has escaped all text in it.
function fromMarkup(name, markup) {
  return Object.assign(element(name), { innerHTML: markup });
}

function button(label, click, look = "") {
  return element("button", { type: "button", class: look, click }, label);
}

function download(name, content) {
  const address = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  element("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}

// Asks the server about `current()`, one request at a time, so that none can overtake another.
// `show` gets each reply, with the state that it belongs to.
class Link {
  constructor(model, current, show, signal) {
    Object.assign(this, { model, current, count: 0, asked: null, answered: null });
    const receive = () => {
      const reply = JSON.parse(model.get("reply"));
      if (!reply.to || signal.aborted) return;
      const { state } = JSON.parse(reply.to);
      if (reply.isFinal) this.finish(JSON.stringify(state));
      show(reply, state);
    };
    model.on("change:reply", receive);
    signal.addEventListener("abort", () => [this.typing, this.retry].forEach(clearTimeout));
    queueMicrotask(receive);
  }

  ask(delay = 0) {
    clearTimeout(this.typing);
    this.typing = setTimeout(() => {
      this.typing = null;
      this.askIfNeeded();
    }, delay);
  }

  askIfNeeded() {
    if (this.asked === null && !this.typing && JSON.stringify(this.current()) !== this.answered) this.send();
  }

  send() {
    this.asked = JSON.stringify(this.current());
    this.model.set("request", JSON.stringify({ state: this.current(), count: ++this.count }));
    this.model.save_changes();
    clearTimeout(this.retry);
    this.retry = setTimeout(() => this.send(), PATIENCE);
  }

  finish(answered) {
    this.answered = answered;
    if (answered === this.asked) {
      this.asked = null;
      clearTimeout(this.retry);
    }
    this.askIfNeeded();
  }
}

// Texts in the browser's storage, which all tabs share. Without storage they last as long as the page.
const drafts = (window.sthybridDrafts ??= {
  unsaved: new Map(),
  read(key) {
    if (this.unsaved.has(key)) return this.unsaved.get(key);
    try {
      return localStorage.getItem(key);
    } catch {
      return null;
    }
  },
  write(key, text) {
    try {
      localStorage.setItem(key, text);
      this.unsaved.delete(key);
    } catch {
      this.unsaved.set(key, text);
    }
  },
  get warning() {
    return this.unsaved.size ? "This browser does not keep your work. Save it before you leave the page." : "";
  },
});

// A tab takes over what another has stored. One that was asleep has missed that, and catches up before a key.
function followOtherTabs(root, adopt, signal) {
  for (const event of ["storage", "focus", "pageshow"]) window.addEventListener(event, adopt, { signal });
  root.addEventListener("focusin", adopt, { signal });
}

// What belongs to this tab alone, and outlasts a reload even where there is no storage.
const tab = {
  get notes() {
    return window.name.startsWith("{") ? JSON.parse(window.name) : {};
  },
  note(changes) {
    window.name = JSON.stringify({ ...this.notes, ...changes });
  },
};

// Whoever was typing when the page was built again goes on in the same place.
function keepCaret(root) {
  const boxes = () => [...root.querySelectorAll('textarea, input[type="text"]')];
  const { caret } = tab.notes;
  if (caret?.page === location.href && Date.now() - caret.time < PATIENCE) {
    boxes()[caret.box]?.focus();
    boxes()[caret.box]?.setSelectionRange(caret.place, caret.place);
  }
  root.addEventListener("input", ({ target }) => {
    const box = boxes().indexOf(target);
    tab.note({ caret: { page: location.href, time: Date.now(), box, place: target.selectionEnd } });
  });
}

// What anywidget takes. A server that was started again refuses the requests of an older page, so that reloads.
function widget(build) {
  return {
    render({ model, el }) {
      window.sthybridServer ??= model.get("server");
      if (window.sthybridServer !== model.get("server") && !drafts.warning) location.reload();
      const life = new AbortController();
      el.append(element("div", { class: "sthybrid" }, build(JSON.parse(model.get("given")), model, life.signal)));
      keepCaret(el);
      return () => life.abort();
    },
  };
}

// A slider over these stops. `moved` gets each stop that it passes.
class Slider {
  constructor(label, moved) {
    this.input = element("input", { type: "range", min: 0, "aria-label": label, input: () => moved(this.value) });
    this.shown = element("output");
    this.root = element("label", { class: "slider" }, element("span", {}, label), this.input, this.shown);
  }

  get value() {
    return this.stops[this.input.valueAsNumber];
  }

  set(stops, value) {
    this.stops = stops;
    this.input.max = stops.length - 1;
    this.input.value = stops.indexOf(value);
    this.input.setAttribute("aria-valuetext", value);
    this.shown.textContent = value;
  }
}
