// The order of search results: the manual's pages that have the words in a heading, then the
// class or function of that very name, then the rest of the manual, then the rest of the reference.
// Among pages, one that is named for the query leads, and the others follow as in the contents.
var Scorer = (() => {
  const HEADING = 400, NAME = 300, MANUAL = 200, REFERENCE = 100;
  const query = () => new URLSearchParams(window.location.search).get("q") || "";
  const words = (text) => splitQuery(text.toLowerCase());
  const stems = (text) =>
    words(text).filter((x) => !stopwords.has(x)).map((x) => new Stemmer().stemWord(x));
  const holdsQuery = (text) => {
    const own = stems(text), wanted = stems(query());
    return wanted.length > 0 && wanted.every((x) => own.includes(x));
  };

  // Each page's headings that hold the query, as [heading, anchor]. A title has no anchor.
  let found;
  const headings = (page) => {
    if (!found) {
      found = new Map(Search._index.docnames.map((name) => [name, []]));
      for (const [heading, places] of Object.entries(Search._index.alltitles))
        if (holdsQuery(heading))
          for (const [file, anchor] of places)
            found.get(Search._index.docnames[file]).push([heading, anchor]);
    }
    return found.get(page);
  };

  // Sphinx finds a word anywhere in a dotted name, so "Rt" would find all of compa-rt-ments.
  // A scorer cannot drop results, so those are dropped where they are found.
  document.addEventListener("DOMContentLoaded", () => {
    const searchNames = Search.performObjectSearch;
    Search.performObjectSearch = (word, all) =>
      searchNames(word, all).filter(([, name]) => {
        const spaced = name.replace(/([a-z])([A-Z])/g, "$1.$2");
        const begins = (text) => `.${text.toLowerCase()}`.replaceAll("_", ".")
          .includes(`.${word.replaceAll("_", ".")}`);
        return begins(name) || begins(spaced);
      });
  }, { capture: true });

  const score = (result) => {
    const [page, title, anchor, , usual, , kind] = result;
    if (kind === "object") {
      const isNamed = `.${title}`.toLowerCase().endsWith(`.${query().trim().toLowerCase()}`);
      return (isNamed ? NAME : REFERENCE) + usual;
    }
    if (page.startsWith("generated/")) return REFERENCE + Math.min(usual, 15) - 15;
    const own = headings(page);
    const earliness = 1 - (PAGE_ORDER.indexOf(page) + 1 || PAGE_ORDER.length) / PAGE_ORDER.length;
    if (!own.length) return MANUAL + usual + earliness;
    const isTitled = own.some(([, at]) => !at);
    if (!anchor && !isTitled) {
      // Lead to the section, and not just to its page.
      const [heading, at] = own.reduce((a, b) => (b[0].length < a[0].length ? b : a));
      [result[1], result[2]] = [`${title} > ${heading}`, `#${at}`];
    }
    return HEADING + (holdsQuery(page) ? 2 : 0) + earliness + (isTitled && !anchor ? 0.001 : 0);
  };

  // Sphinx's own weights, all of which a scorer must give.
  return {
    score, objNameMatch: 11, objPartialMatch: 6, objPrio: { 0: 15, 1: 5, 2: -5 }, objPrioDefault: 0,
    title: 15, partialTitle: 7, term: 5, partialTerm: 2,
  };
})();
