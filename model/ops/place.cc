#include "absl/strings/str_cat.h"
#include "model/damage.h"
#include "model/ops/ops.h"

namespace covey::model {

StatusOr<Place> Place::Find(InodeId directory, std::string_view name,
                            View& view) {
  RETURN_IF_ERROR(CheckName(name));
  Place place;
  place.view_ = &view;
  place.directory_id_ = directory;
  place.name_ = name;
  ASSIGN_OR_RETURN(place.directory_, view.GetInode(directory));
  if (!IsDirectory(*place.directory_)) return PosixError(ENOTDIR);
  if (place.directory_->links() == 0) return PosixError(ENOENT);
  if (place.directory_->next_cookie() < kFirstCookie ||
      place.directory_->next_cookie() >= INT64_MAX) {
    return Damaged("no cookie to give in directory", directory);
  }
  ASSIGN_OR_RETURN(const auto entry, view.GetEntry(directory, name));
  place.entry_ = entry.value_or(Entry());
  return place;
}

StatusOr<proto::Inode*> Place::GetInode() const {
  ASSIGN_OR_RETURN(proto::Inode * record, view_->GetInode(inode()));
  if (record->links() == 0 || TypeOf(*record) != type()) {
    return Damaged(absl::StrCat("inode ", inode(),
                                " disagrees with its name in directory"),
                   directory_id_);
  }
  return record;
}

Status Place::CheckRoomFor(uint32_t type) const {
  if (S_ISDIR(type) && directory_->links() >= kMaxLinks) {
    return PosixError(EMLINK);
  }
  return OkStatus();
}

void Place::Set(InodeId inode, uint32_t type, const proto::Time& now) {
  // A name that is replaced keeps its cookie, so a listing shows it once.
  if (taken()) {
    Count(-1);
  } else {
    entry_.cookie = directory_->next_cookie();
    directory_->set_next_cookie(entry_.cookie + 1);
  }
  entry_.inode = inode;
  entry_.type = type;
  Count(1);
  view_->PutEntry(directory_id_, name_, entry_);
  StampModification(*directory_, now);
}

void Place::Clear(const proto::Time& now) {
  Count(-1);
  view_->DeleteEntry(directory_id_, name_, entry_.cookie);
  entry_ = {};
  StampModification(*directory_, now);
}

void Place::Count(int change) {
  directory_->set_entries(directory_->entries() + change);
  if (S_ISDIR(entry_.type)) directory_->set_links(directory_->links() + change);
}

}  // namespace covey::model
