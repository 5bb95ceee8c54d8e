// Lets tables sort, filter and fit a phone. Users' names only ever become text.
"use strict";
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const tables = (() => {
  const LONG_TABLE = 14, ROWS_AT_ONCE = 40, MOST_PHONE_COLUMNS = 4;
  const revealers = new Map();
  const figure = (value, digits = 0) => value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  const wordsOf = (text) => text.toLowerCase().normalize("NFKD").replace(/\p{M}/gu, "").match(/#?[\p{L}\p{N}]+(?:\.\d+)?/gu) ?? [];
  const isNumber = (word) => /^#?[\d.]+$/.test(word);
  const wordsIn = (cell) => wordsOf([...cell.childNodes].map((node) => node.textContent).join(" "));

  // Words match in any order, and numbers only whole, so that "7 24" finds 24–7 and not 71–249.
  function matching(rows, query) {
    const wanted = wordsOf(query);
    const holds = (words) => wanted.every((each) => words.some((word) => (isNumber(each) ? word === each : word.includes(each))));
    for (const row of rows) row.words ??= [...row.cells].map((cell) => ({ names: !cell.matches(".number"), words: wordsIn(cell) }));
    const isRoute = wanted.length === 2 && wanted.every(isNumber);
    const readings = [ // the narrowest that finds anything counts
      (cells) => cells.some(({ names, words }) => names && holds(words)),
      (cells) => !isRoute && holds(cells.flatMap(({ words }) => words)),
      (cells) => wanted.length === 1 && cells.some(({ words }) => words.some((word) => word.includes(wanted[0]))),
    ];
    for (const reading of readings) {
      const found = rows.filter((row) => reading(row.words));
      if (found.length) return found;
    }
    return [];
  }

  // Makes many controls one stop for the Tab key. The arrow keys move among them.
  function rove(parent, selector, beforeFocus = () => {}) {
    const usable = () => all(selector, parent).filter((each) => !each.closest("[hidden]"));
    const enterAt = (chosen) => all(selector, parent).forEach((each) => (each.tabIndex = each === chosen ? 0 : -1));
    parent.addEventListener("focusin", ({ target }) => target.matches(selector) && enterAt(target));
    parent.addEventListener("keydown", (event) => {
      if (event.altKey || event.ctrlKey || event.metaKey) return;
      const items = usable(), at = items.indexOf(event.target);
      const to = { ArrowDown: at + 1, ArrowRight: at + 1, ArrowUp: at - 1, ArrowLeft: at - 1, Home: 0, End: items.length - 1 }[event.key];
      if (at < 0 || !items[to]) return;
      event.preventDefault();
      beforeFocus(items[to]);
      items[to].focus();
    });
    const reset = () => enterAt(usable()[0]);
    reset();
    return reset;
  }

  function addSorting(table, rows, restart) {
    const heads = all("thead th", table), words = new Intl.Collator("en", { numeric: true });
    heads.forEach((head, column) => {
      const button = make("button", { type: "button", textContent: head.textContent });
      const numeric = head.classList.contains("number");
      head.replaceChildren(button);
      button.onclick = () => {
        const before = head.getAttribute("aria-sort"), falling = before ? before === "ascending" : numeric;
        const keyed = rows.map((row) => {
          const cell = row.cells[column], text = cell.textContent.trim();
          const number = parseFloat(cell.dataset.value ?? text.replace(/,/g, ""));
          return { row, text, number: Number.isNaN(number) ? (falling ? -Infinity : Infinity) : number };
        });
        keyed.sort((a, b) => (falling ? -1 : 1) * (numeric ? a.number - b.number || 0 : words.compare(a.text, b.text)));
        table.tBodies[0].append(...keyed.map(({ row }) => row));
        restart();
        heads.forEach((other) => other.removeAttribute("aria-sort"));
        head.setAttribute("aria-sort", falling ? "descending" : "ascending");
      };
    });
    rove(table.tHead, "button");
  }

  // Returns what clears the filter.
  function addFilter(table, rows, restart) {
    const input = make("input", { type: "search", placeholder: "Filter by buses or name", ariaLabel: "Filter the table", autocomplete: "off" });
    const count = make("span", { className: "note", role: "status" }), bar = make("div", { className: "filter" });
    const totals = all("tfoot td", table).map((cell) => ({ cell, whole: cell.textContent }));
    input.oninput = () => {
      const query = input.value.trim(), found = query ? matching(rows, query) : rows, kept = new Set(found);
      for (const row of rows) row.hidden = !kept.has(row);
      restart();
      const share = `${figure(found.length)} of ${figure(rows.length)} rows`;
      count.textContent = query ? `Filtered by “${query}”: ${share}` : `${figure(rows.length)} rows`;
      bar.classList.toggle("active", Boolean(query));
      totals.forEach(({ cell, whole }, k) => {
        const sum = () => found.reduce((total, row) => total + Number(row.cells[row.cells.length - totals.length + k].dataset.value), 0);
        cell.textContent = !query ? whole : k ? figure(sum(), whole.split(".")[1]?.length) : `Total of ${share}`;
      });
    };
    count.textContent = `${figure(rows.length)} rows`;
    bar.append(input, count);
    table.parentElement.before(bar);
    return () => {
      input.value = "";
      input.oninput();
    };
  }

  function enliven(table) {
    const body = table.tBodies[0], rows = [...body.rows], box = table.parentElement;
    const unfiltered = () => [...body.rows].filter((row) => !row.hidden);
    let revealed = 0;
    const reveal = (count) => {
      revealed = count;
      unfiltered().forEach((row, k) => row.classList.toggle("later", k >= count));
    };
    const revealUpTo = (row) => reveal(Math.max(revealed, unfiltered().indexOf(row) + ROWS_AT_ONCE));
    const first = box.classList.contains("long") ? ROWS_AT_ONCE : Infinity;
    const resetLinks = rove(body, "a", (link) => revealUpTo(link.closest("tr")));
    const restart = () => {
      reveal(first);
      resetLinks();
      box.scrollTop = 0;
    };
    box.onscroll = () => box.scrollTop + 2 * box.clientHeight > box.scrollHeight && reveal(revealed + ROWS_AT_ONCE);
    reveal(first);
    addSorting(table, rows, restart);
    const clearFilter = rows.length > LONG_TABLE && addFilter(table, rows, restart);
    revealers.set(table, (row) => {
      if (row.hidden) clearFilter();
      revealUpTo(row);
    });
  }

  // On a phone, a row of a wide table becomes a block whose cells carry their headers.
  function stack(table) {
    const labels = all("thead th", table).map((head) => head.textContent);
    if (labels.length <= MOST_PHONE_COLUMNS && !table.closest("#reasons")) return;
    table.classList.add("stacked");
    for (const row of all("tbody tr, tfoot tr", table)) {
      let column = 0;
      for (const cell of row.cells) {
        if (cell.colSpan === 1) cell.dataset.label = labels[column];
        column += cell.colSpan;
      }
    }
  }

  // Also to a row that is filtered away, or not yet laid out.
  function goTo(row) {
    revealers.get(row.closest("table"))(row);
    location.hash = row.id;
    row.scrollIntoView({ block: "center" });
    row.querySelector("a").focus({ preventScroll: true });
  }

  all(".scroll table").forEach(stack);
  all("table.sortable").forEach(enliven);
  return { goTo };
})();
