#include "monitor/event_text.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/units.h"

namespace covey::monitor {

std::string TimeOf(const disk::Event& event) {
  return FormatTimestamp(event.time_ns());
}

std::string KindOf(const disk::Event& event) {
  return absl::AsciiStrToLower(disk::Event::Kind_Name(
      disk::Event::Kind_IsValid(event.kind()) ? event.kind()
                                              : disk::Event::UNKNOWN));
}

std::string DetailOf(const disk::Event& event) {
  if (event.phases().empty()) return event.detail();
  double total_ms = 0;
  std::vector<std::string> phases;
  for (const disk::Event::Phase& phase : event.phases()) {
    const double ms = static_cast<double>(phase.duration_ns()) / 1e6;
    total_ms += ms;
    phases.push_back(absl::StrFormat("%s %.1f", phase.name(), ms));
  }
  return absl::StrFormat("%s, after %.1f ms (%s)", event.detail(), total_ms,
                         absl::StrJoin(phases, ", "));
}

}  // namespace covey::monitor
