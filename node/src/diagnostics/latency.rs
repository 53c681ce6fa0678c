//! `LATENCY`: the delays that passed `latency-monitor-threshold`, and each command's histogram.

use std::fmt::Write;
use std::time::Duration;

use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::time::UnixMillis;
use standfast_metrics::Samples;

use super::command_stats::distributions;
use crate::engine::Engine;
use crate::engine::delays::Series;
use crate::exec::{ADMIN, ALWAYS, Context, Plain, PlainHandler};

pub(crate) fn commands() -> Vec<Plain> {
    let latency =
        |name, arity, handler: PlainHandler| Plain::new(name, arity, handler).flags(ADMIN | ALWAYS);
    vec![
        latency("latency|doctor", 2, doctor).doc("", "Sums up the delays, and gives advice."),
        latency("latency|graph", 3, graph).doc("event", "Draws an event's delays."),
        latency("latency|histogram", -2, histogram)
            .doc("[command [command ...]]", "Says how commands' durations are spread."),
        latency("latency|history", 3, history).doc("event", "Returns an event's delays."),
        latency("latency|latest", 2, latest).doc("", "Returns each event's last and worst delay."),
        latency("latency|reset", -2, reset)
            .doc("[event [event ...]]", "Forgets the delays of some events, or of all."),
    ]
}

pub(crate) fn metrics(engine: &Engine, samples: &mut Samples) {
    let latest = |(&event, series): (_, &Series)| Some((event, *series.samples.back()?));
    let events: Vec<_> = engine.delays.0.lock().iter().filter_map(latest).collect();
    for (event, [time, millis]) in events {
        let labels = [("event_name", event)];
        samples
            .gauge("redis_latency_spike_last", "When each event last caused a delay.")
            .with(&labels, time);
        samples
            .gauge("redis_latency_spike_duration_seconds", "How long that delay was.")
            .with(&labels, millis as f64 / 1e3);
    }
}

fn latest(cx: &mut Context, _: Args) -> Result {
    let (events, reply) = (cx.engine.delays.0.lock(), &mut cx.session.reply);
    reply.array(events.len());
    for (event, series) in events.iter() {
        let [time, millis] = series.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        [time, millis, series.worst].into_iter().for_each(|number| reply.integer(number));
    }
    Ok(())
}

fn history(cx: &mut Context, args: Args) -> Result {
    let (events, reply) = (cx.engine.delays.0.lock(), &mut cx.session.reply);
    let samples = events.get(&*args[2].text()).map(|s| s.samples.clone()).unwrap_or_default();
    reply.array(samples.len());
    for sample in samples {
        reply.array(2);
        sample.into_iter().for_each(|number| reply.integer(number));
    }
    Ok(())
}

fn reset(cx: &mut Context, args: Args) -> Result {
    let (mut events, names) = (cx.engine.delays.0.lock(), &args[2..]);
    let before = events.len();
    events.retain(|event, _| !names.is_empty() && !names.contains(&event.as_bytes()));
    cx.session.reply.count(before - events.len());
    Ok(())
}

fn graph(cx: &mut Context, args: Args) -> Result {
    const WIDTH: i64 = 50;
    let (events, event) = (cx.engine.delays.0.lock(), args[2].text());
    let Series { samples, worst } = (events.get(&*event))
        .ok_or_else(|| Error::err(format_args!("No samples available for event '{event}'")))?;
    let mut text = format!("{event}: {} samples, worst {worst} ms\n", samples.len());
    for [time, millis] in samples {
        let age = UnixMillis::now().seconds() - time;
        let bar = "#".repeat((millis * WIDTH / worst.max(&1)).max(1) as usize);
        _ = writeln!(text, "{age:>7} s ago {millis:>6} ms {bar}");
    }
    cx.session.reply.verbatim(text);
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result {
    let mut text = String::new();
    for (event, Series { samples, worst }) in cx.engine.delays.0.lock().iter() {
        let count = samples.len();
        let mean = samples.iter().map(|[_, millis]| millis).sum::<i64>() / count.max(1) as i64;
        let advice = match *event {
            "command" => "SLOWLOG GET names the commands.",
            "fast-command" => "These take little work, so the machine may be short of cores.",
            _ => "Many keys went at once, or the machine is short of cores.",
        };
        _ = writeln!(text, "{event}: {count} delays, mean {mean} ms, worst {worst} ms. {advice}");
    }
    cx.session.reply.verbatim(match cx.db.settings().latency_monitor_threshold {
        _ if !text.is_empty() => &text,
        Duration::ZERO => "Nothing is recorded. Set latency-monitor-threshold to begin.\n",
        _ => "No delay has reached latency-monitor-threshold.\n",
    });
    Ok(())
}

fn histogram(cx: &mut Context, args: Args) -> Result {
    let is_wanted = |name: &str| {
        let container = name.split('|').next().unwrap_or_default();
        args.len() == 2 || args[2..].iter().any(|arg| arg.is(name) || arg.is(container))
    };
    let wanted: Vec<_> =
        distributions(cx.executor).filter(|(it, _)| is_wanted(it.spec.name)).collect();
    let reply = cx.reply();
    reply.map(wanted.len());
    for (command, distribution) in wanted {
        // As in Redis, a microsecond is 1024 ns at first, and each step is twice the last.
        let mut steps: Vec<_> = (distribution.cumulative())
            .map(|(end, calls)| (end.as_nanos(), calls))
            .filter(|&(nanos, calls)| nanos >= 1024 && nanos.is_power_of_two() && calls > 0)
            .collect();
        steps.dedup_by_key(|(_, calls)| *calls);
        reply.bulk(command.spec.name);
        reply.map(2);
        reply.bulk("calls");
        reply.integer(distribution.calls() as i64);
        reply.bulk("histogram_usec");
        reply.map(steps.len());
        for (nanos, calls) in steps {
            reply.integer((nanos / 1000) as i64);
            reply.integer(calls as i64);
        }
    }
    Ok(())
}
