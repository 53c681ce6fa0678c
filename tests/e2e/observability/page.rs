//! The status page, in a real browser. Screenshots are left in `target/tmp/status-page`.

use std::path::Path;

use serde_json::json;

use super::browser::Browser;
use super::{Group, MARKUP, cluster, hold_migration, node_among};
use crate::harness::Product::Standfast;
use crate::harness::{Route, Server, Writer, wait_for};

/// The least contrast that any visible text has with what lies behind it, as WCAG measures it.
const LEAST_CONTRAST: &str = r#"(() => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
    const luminance = (colours) => {
        for (const colour of colours) { canvas.fillStyle = colour; canvas.fillRect(0, 0, 1, 1); }
        const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map((byte) => byte / 255)
            .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4));
        return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
    };
    const behind = (it) => (it ? [...behind(it.parentElement), getComputedStyle(it).backgroundColor] : []);
    const hasText = (it) => it.checkVisibility() && [...it.childNodes].some((node) => node.data?.trim());
    return Math.min(...[...document.querySelectorAll("body *:not(title)")].filter(hasText).map((it) => {
        const [back, text] = [luminance(behind(it)), luminance([getComputedStyle(it).color])];
        return Math.max(back / text, text / back);
    }));
})()"#;

/// Checks that the page is readable on each kind of screen, and has kept to its own daemon.
fn inspect(browser: &mut Browser, name: &str) {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("status-page");
    let mut backgrounds = Vec::new();
    for (screen, width, scheme) in
        [("phone", 360, "light"), ("dark", 1200, "dark"), ("light", 1200, "light")]
    {
        browser.emulate(width, scheme);
        browser.photograph(&folder.join(format!("{name}-{screen}.png")));
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), width, "{screen}");
        let contrast = browser.evaluate(LEAST_CONTRAST);
        assert!(contrast.as_f64() >= Some(4.5), "{name} has a contrast of {contrast} in {scheme}");
        backgrounds.push(browser.evaluate("getComputedStyle(document.body).backgroundColor"));
    }
    assert_ne!(backgrounds[1], backgrounds[2]);

    let own = format!("{}/", browser.evaluate("location.origin").as_str().unwrap());
    let requests = browser.events("Network.requestWillBeSent");
    for request in requests.filter(|it| it["documentURL"] == own).map(|it| &it["request"]["url"]) {
        assert!(request.as_str().unwrap().starts_with(&own), "it asked for {request}");
    }
    let logged = browser.events("Log.entryAdded").filter(|it| it["entry"]["source"] == "security");
    let faults: Vec<_> = browser.events("Runtime.exceptionThrown").chain(logged).collect();
    assert!(faults.is_empty(), "{faults:?}");
}

fn count(browser: &mut Browser, selector: &str) -> u64 {
    let expression = format!("document.querySelectorAll({selector:?}).length");
    browser.evaluate(&expression).as_u64().unwrap()
}

#[test]
#[ignore = "needs chromium"]
fn a_group_is_shown_live_and_its_name_stays_text() {
    let (mut group, mut browser) = (Group::start(MARKUP, &[]), Browser::start());
    browser.open(&group.sentinels[0]);
    browser.wait_for_text("#verdict", "All is well");
    browser.wait_for_text("#groups h3", MARKUP);
    browser.wait_for_text("#groups tr:has(.master)", &group.nodes[0].address());

    group.nodes[0].kill();
    let heir = group.wait_for_failovers(1);
    browser.wait_for_text("#groups tr:has(.master)", &heir.address());
    browser.wait_for_text(
        "#verdict",
        &format!("{MARKUP}: replica {} is down", group.nodes[0].address()),
    );
    browser.wait_for_text("#failovers summary", MARKUP);
    browser.wait_for_text("#failovers li.switched", &heir.address());
    assert_eq!(count(&mut browser, "main img, main script"), 0);
    inspect(&mut browser, "sentinel");
    // Even a script that tried could not turn text into markup.
    let attempt = "try { document.body.innerHTML = '<b>' } catch (error) { error.name }";
    assert_eq!(browser.evaluate(attempt), "TypeError");

    let writer = Writer::start(Route::nodes(std::slice::from_ref(heir)));
    browser.open(heir);
    browser.wait_for_text("#groups h3", MARKUP);
    wait_for("throughput and lag to be drawn", || count(&mut browser, ".chart polyline") == 2);
    assert_ne!(browser.evaluate("document.querySelector('.trend b').innerText"), "0");
    inspect(&mut browser, "node");
    writer.stop();
}

#[test]
#[ignore = "needs chromium"]
fn a_cluster_is_shown_with_its_slots() {
    let (mut nodes, mut browser) = (cluster(&[]), Browser::start());
    browser.open(&nodes[0]);
    browser.wait_for_text("#slots", "16,384 with a master");
    let widths = "[...document.querySelectorAll('.map rect:not(.free)')]\
        .map((it) => Math.round(parseFloat(it.getAttribute('width')) * 163.84))";
    assert_eq!(browser.evaluate(widths), json!([5461, 5462, 5461]));

    hold_migration(&nodes[0], "4000 4999", &nodes[1]);
    nodes[2].kill();
    browser.wait_for_text("#slots", "1,000 moving");
    browser.wait_for_text("#failovers li.switched", &nodes[5].address());
    browser.wait_for_text("#verdict", "1 shard is degraded");
    inspect(&mut browser, "cluster");

    nodes[0].kill();
    browser.wait_for_text("#verdict", "This daemon does not answer");
    nodes[0].start();
    browser.wait_for_text("#pulse", "Live");
}

#[test]
#[ignore = "needs chromium"]
fn a_thousand_nodes_stay_readable_and_the_filter_finds_a_slot() {
    let (node, mut browser) = (node_among(500), Browser::start());
    browser.open(&node);
    browser.wait_for_text("#groups", "476 more are left out");
    assert_eq!(count(&mut browser, ".map rect:not(.free)"), 500);
    browser.wait_for_text(".facts", "1 of 1000");
    browser.enter("#filter", "16000");
    browser.wait_for_text("#groups", "slots 15990–16022");
    assert_eq!(count(&mut browser, "#groups article"), 1);
    inspect(&mut browser, "large");
}

#[test]
#[ignore = "needs chromium"]
fn the_page_asks_for_the_token_and_keeps_it_over_a_reload() {
    let (node, mut browser) = (Server::node(Standfast, &["http-token sésame"]), Browser::start());
    browser.open(&node);
    browser.wait_for_text("#login", "asks for its token");
    browser.enter("#token", "wrong");
    browser.wait_for_text("#refusal", "That is not the token");
    inspect(&mut browser, "token");
    browser.enter("#token", "sésame");
    browser.wait_for_text("#verdict", "All is well");
    browser.open(&node);
    browser.wait_for_text("#groups", &node.address());
    assert_eq!(browser.evaluate("location.search + location.hash + document.cookie"), "");
}
