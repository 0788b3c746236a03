#include "cms/versions.h"

#include <algorithm>
#include <cerrno>

#include "base/refusal.h"

namespace covey::cms {
namespace {

using proto::Version;
using Versions = google::protobuf::RepeatedPtrField<Version>;

const Version& Find(const Versions& versions, std::string_view tag) {
  const auto it = std::ranges::find(versions, tag, &Version::tag);
  return it == versions.end() ? Version::default_instance() : *it;
}

void AddTags(const Versions& versions, std::set<std::string>& tags) {
  for (const Version& version : versions) tags.insert(version.tag());
}

}  // namespace

void RegisterVersion(Member& self, std::string_view tag, uint32_t lowest,
                     uint32_t highest) {
  Versions& versions = *self.mutable_versions();
  const auto it = std::ranges::find(versions, tag, &Version::tag);
  Version& version = it == versions.end() ? *versions.Add() : *it;
  version.set_tag(std::string(tag));
  version.set_lowest(lowest);
  version.set_highest(highest);
}

void NarrowLevels(View& view, const Member& member) {
  std::set<std::string> tags;
  AddTags(view.levels(), tags);
  AddTags(member.versions(), tags);
  Versions narrowed;
  for (const std::string& tag : tags) {
    const Version& ours = Find(view.levels(), tag);
    const Version& its = Find(member.versions(), tag);
    Version& common = *narrowed.Add();
    common.set_tag(tag);
    common.set_lowest(std::max(ours.lowest(), its.lowest()));
    common.set_highest(std::min(ours.highest(), its.highest()));
  }
  view.mutable_levels()->Swap(&narrowed);
}

void AgreeOnLevels(View& view) {
  *view.mutable_levels() = view.members(0).versions();
  for (const Member& member : view.members()) NarrowLevels(view, member);
}

Status CheckVersions(const View& view, const Member& candidate) {
  std::set<std::string> tags;
  AddTags(view.levels(), tags);
  AddTags(candidate.versions(), tags);
  for (const std::string& tag : tags) {
    const Version& ours = Find(view.levels(), tag);
    const Version& its = Find(candidate.versions(), tag);
    if (its.lowest() <= ours.highest() && ours.lowest() <= its.highest()) {
      continue;
    }
    return Refusal(EPROTONOSUPPORT,
                   "node '%s' speaks levels %d to %d of '%s', and the "
                   "cluster %d to %d; upgrade %s",
                   candidate.name(), its.lowest(), its.highest(), tag,
                   ours.lowest(), ours.highest(),
                   its.highest() < ours.lowest()
                       ? "this node"
                       : "the others to a release in between first");
  }
  return OkStatus();
}

}  // namespace covey::cms
