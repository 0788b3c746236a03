#include "monitor/status_page.h"

#include <ranges>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/html.h"
#include "base/units.h"
#include "cms/quorum.h"
#include "fence/chain.h"
#include "monitor/event_text.h"
#include "volume/filesystem_id.h"

namespace covey::monitor {
namespace {

constexpr size_t kMostEvents = 10;

constexpr char kStyle[] = R"(
:root { color-scheme: light dark; --line: #8884; --dim: #777; --good: #1a8f4c; --busy: #c77700; --bad: #d33; --blue: #2b6fdb }
body { font: 14px/1.4 system-ui, sans-serif; max-width: 1180px; margin: 0 auto; padding: 12px 20px }
h1 { font-size: 22px; margin: 4px 0 12px } h1 small, .dim { color: var(--dim); font-weight: normal; font-size: 13px }
h2 { font-size: 12px; letter-spacing: .06em; text-transform: uppercase; color: var(--dim); margin: 0 0 8px }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 440px), 1fr)); gap: 12px }
section { border: 1px solid var(--line); border-radius: 8px; padding: 12px; overflow-wrap: anywhere }
#warnings, #nodes, #events { grid-column: 1 / -1 } #warnings { border-color: var(--busy) } p { margin: 4px 0 }
table { border-collapse: collapse; width: 100% } td { padding: 3px 12px 3px 0; vertical-align: top }
td:not(:last-child) { overflow-wrap: normal } tr + tr { border-top: 1px solid var(--line) }
#contended td:first-child, #events td:first-child { white-space: nowrap }
.nodes { display: flex; flex-wrap: wrap; gap: 10px }
.node { border: 1px solid var(--line); border-top: 4px solid; border-radius: 6px; padding: 6px 12px; min-width: 150px }
.node div { color: CanvasText } .node b { font-size: 17px }
.good { color: var(--good) } .busy { color: var(--busy) } .bad { color: var(--bad) } .blue { color: var(--blue) }
progress { width: 130px; vertical-align: middle } svg { width: 100%; height: 110px; border-bottom: 1px solid var(--line) }
polyline { fill: none; stroke: currentColor; stroke-width: 2; vector-effect: non-scaling-stroke }
)";

// Markup. Anything else that goes into the page is escaped on its way to one.
struct Html {
  std::string text;

  Html& operator+=(const Html& more) {
    text += more.text;
    return *this;
  }
  friend Html operator+(Html a, const Html& b) { return a += b; }
};

Html Text(const std::string& text) { return {EscapeHtml(text)}; }

Html Element(const char* name, const Html& inside,
             const char* style = nullptr) {
  const std::string attribute =
      style == nullptr ? "" : absl::StrCat(" class=\"", style, "\"");
  return {
      absl::StrCat("<", name, attribute, ">", inside.text, "</", name, ">")};
}

Html Dim(const std::string& text) { return Element("span", Text(text), "dim"); }

Html Row(std::initializer_list<Html> cells) {
  Html row;
  for (const Html& cell : cells) row += Element("td", cell);
  return Element("tr", row);
}

Html Table(const Html& rows) {
  return rows.text.empty() ? Dim("None.") : Element("table", rows);
}

Html Section(const char* id, const char* title, const Html& inside) {
  return {absl::StrCat("<section id=\"", id, "\"><h2>", title, "</h2>",
                       inside.text, "</section>\n")};
}

const char* StyleOf(const std::string& state) {
  if (state == "stable" || state == "ok") return "good";
  return state == "dead" || state == "silent" || state == "failed" ||
                 state == "lost"
             ? "bad"
             : "busy";
}

Html State(const std::string& state) {
  return Element("span", Text(state), StyleOf(state));
}

Html Bar(double share) {
  return {absl::StrFormat("<progress value=\"%.3f\"></progress> %.0f%% ", share,
                          100 * share)};
}

std::string NameOf(const proto::Report& report,
                   const proto::Report::Filesystem& row) {
  for (const auto& listed : report.view().registry().filesystems()) {
    if (listed.id() == row.id()) return listed.name();
    if (listed.id() == LiveIdOf(row.id()))
      return "a snapshot of " + listed.name();
  }
  return "?";
}

Html Nodes(const proto::Report& report) {
  Html cards;
  for (const proto::Report::Node& node : NodesOf(report)) {
    const proto::Member& member = node.member();
    const bool leads =
        report.view().generation() != 0 && member.name() == LeaderOf(report);
    Html card = Element("div", Element("b", Text(member.name())) + Text(" ") +
                                   State(node.state()));
    card += Element("div", Dim(leads                     ? "leader"
                               : member.server_capable() ? "server-capable"
                                                         : "client-only"));
    if (!member.addresses().empty())
      card += Element("div", Dim(member.addresses(0)));
    for (const proto::Report::Filesystem& row : report.filesystems()) {
      if (row.server() == member.name())
        card += Element(
            "div",
            Element("span", Text("serves " + NameOf(report, row)), "blue"));
    }
    cards += Element("div", card,
                     absl::StrCat("node ", StyleOf(node.state())).c_str());
  }
  return Element("div", cards, "nodes");
}

Html Filesystems(const Reading& reading) {
  Html rows;
  for (const proto::Report::Filesystem& row : reading.report.filesystems()) {
    const std::string name = NameOf(reading.report, row);
    Html about = row.server().empty()
                     ? Element("span", Text("no server"), "bad")
                     : Text("served by " + row.server());
    about +=
        Text(", mounted on " + (row.mounted_on().empty()
                                    ? "no node"
                                    : absl::StrJoin(row.mounted_on(), ", ")));
    for (const Reading::Mount& mount : reading.mounts) {
      if (mount.id != row.id() || mount.size_bytes == 0) continue;
      const uint64_t used = mount.size_bytes - mount.free_bytes;
      about +=
          Element("p", Bar(static_cast<double>(used) /
                           static_cast<double>(mount.size_bytes)) +
                           Dim(absl::StrCat(FormatSize(used), " of ",
                                            FormatSize(mount.size_bytes), ", ",
                                            mount.inodes, " files")));
    }
    rows += Row({Element("b", Text(name)), about});
  }
  return Table(rows);
}

Html Quorum(const proto::Report& report) {
  const cms::Quorum quorum = cms::Quorum::Of(report.view());
  const bool has_quorum =
      std::cmp_greater_equal(report.votes(), quorum.needed());
  Html rows =
      Row({Text("Quorum"), State(has_quorum ? "ok" : "lost"),
           Text(absl::StrFormat("%d of %d votes, %d needed", report.votes(),
                                quorum.total(), quorum.needed()))});
  for (int i = 0;
       i < report.devices_size() && std::cmp_less(i, quorum.devices().size());
       i++) {
    const std::string& trouble = report.devices(i).trouble();
    rows += Row({Text("Device"), State(trouble.empty() ? "ok" : "failed"),
                 Text(quorum.devices()[i].name + " ") + Dim(trouble)});
  }
  for (const std::string& kind : report.chain())
    rows += Row({Text("Fencing"), Text(kind), Dim(fence::EffectOf(kind))});
  return Table(rows);
}

Html Volumes(const proto::Report& report) {
  Html rows;
  for (const VolumeState& volume : VolumesOf(report)) {
    Html about =
        State(volume.state) + Text(", " + FormatSize(volume.size_bytes) + " ");
    if (volume.revived < 1) about += Bar(volume.revived);
    for (const disk::Registry::Disk& listed : volume.disks) {
      about += Element("p", Dim(listed.last_path() + " ") +
                                (listed.state() == disk::Registry::Disk::FAILED
                                     ? State("failed")
                                     : Html()));
    }
    rows += Row({Element("b", Text(volume.filesystem)), about});
  }
  return Table(rows);
}

Html Throughput(const std::vector<Reading::Rate>& rates) {
  double highest = 1 << 20;
  for (const Reading::Rate& rate : rates)
    highest = std::max({highest, rate.read, rate.written});
  Html lines;
  Html legend;
  for (const auto& [field, name, style] :
       {std::tuple(&Reading::Rate::read, "read", "blue"),
        {&Reading::Rate::written, "written", "good"}}) {
    std::string points;
    for (size_t i = 0; i < rates.size(); i++)
      absl::StrAppendFormat(&points, "%d,%.1f ", i,
                            99 - (98 * rates[i].*field / highest));
    lines.text +=
        absl::StrFormat(R"(<polyline class="%s" points="%s"/>)", style, points);
    const double latest = rates.empty() ? 0 : rates.back().*field;
    legend +=
        Element("span",
                Text(absl::StrCat(FormatSize(static_cast<uint64_t>(latest)),
                                  "/s ", name, " ")),
                style);
  }
  legend += Dim(absl::StrCat(
      "the last ", FormatTime(Reading::kRateInterval * rates.size()),
      ", up to ", FormatSize(static_cast<uint64_t>(highest)), "/s"));
  return Html{absl::StrFormat(
             R"(<svg role="img" aria-label="throughput" viewBox="0 0 %d 100" preserveAspectRatio="none">%s</svg>)",
             std::max<size_t>(rates.size(), 2) - 1, lines.text)} +
         Element("p", legend);
}

Html Operations(const std::map<std::string, Histogram>& latencies) {
  constexpr size_t kMost = 5;
  std::multimap<uint64_t, Html, std::greater<>> by_count;
  for (const auto& [name, times] : latencies) {
    const double mean_ms =
        std::chrono::duration<double, std::milli>(times.sum).count() /
        static_cast<double>(times.count());
    by_count.emplace(times.count(),
                     Row({Text(name), Text(absl::StrCat(times.count())),
                          Dim(absl::StrFormat("%.2f ms each", mean_ms))}));
  }
  Html rows;
  for (const auto& [count, row] : by_count | std::views::take(kMost))
    rows += row;
  return Table(rows);
}

Html Contended(const std::vector<Reading::Contended>& files) {
  Html rows;
  for (const Reading::Contended& file : files) {
    rows += Row({Text(absl::StrCat(file.recalls, " recalls")),
                 Dim(file.filesystem), Text(file.file)});
  }
  return Table(rows);
}

Html Events(const std::vector<disk::Event>& events) {
  Html rows;
  for (const disk::Event& event :
       events | std::views::reverse | std::views::take(kMostEvents)) {
    rows += Row({Dim(TimeOf(event)), Element("b", Text(event.node())),
                 Text(KindOf(event)), Text(DetailOf(event))});
  }
  return Table(rows);
}

}  // namespace

std::string StatusPageOf(const Reading& reading) {
  const proto::Report& report = reading.report;
  const Html cluster = Text(report.view().registry().cluster_name());
  Html warnings;
  for (const std::string& line : reading.warnings)
    warnings += Element("p", Text(line));
  Html sections;
  if (!reading.warnings.empty())
    sections += Section("warnings", "Warnings", warnings);
  sections += Section("nodes", "Nodes", Nodes(report));
  sections += Section("filesystems", "Filesystems", Filesystems(reading));
  sections += Section("volumes", "Volumes", Volumes(report));
  sections += Section("quorum", "Quorum and fencing", Quorum(report));
  sections += Section("throughput", "Disk throughput of this node",
                      Throughput(reading.rates));
  sections += Section("contended", "Most contended files on this node",
                      Contended(reading.contended));
  sections += Section("operations", "Most frequent operations on this node",
                      Operations(reading.latencies));
  sections += Section("events", "Recent events", Events(reading.events));
  const Html about =
      Text(absl::StrCat("generation ", report.view().generation(), ", as node ",
                        reading.node, " sees it"));
  return absl::StrCat(
      R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta http-equiv="refresh" content="5"><link rel="icon" href="data:,">
)",
      Element("title", Text("Covey: ") + cluster).text, "<style>", kStyle,
      "</style></head><body>",
      Element("h1", cluster + Text(" ") + Element("small", about)).text,
      Element("main", sections).text, "</body></html>\n");
}

}  // namespace covey::monitor
