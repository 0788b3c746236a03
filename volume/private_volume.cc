#include "volume/private_volume.h"

namespace covey::volume {
namespace {

Task<Status> Summarize(Task<Faults> work) { co_return ErrorOf(co_await work); }

}  // namespace

StatusOr<std::unique_ptr<Volume>> PrivateVolume::Open(Executor& executor,
                                                      const Registry& registry,
                                                      uint32_t volume_id,
                                                      const Devices& devices) {
  ASSIGN_OR_RETURN(const auto geometry,
                   Geometry::Make(registry, volume_id, devices));
  RETURN_IF_ERROR(geometry->CheckAllPresent());
  return std::make_unique<PrivateVolume>(Transfers{executor, geometry});
}

Future<Status> PrivateVolume::Read(uint64_t offset_bytes, Buffer into) {
  Status valid = disk::CheckRequest(*this, offset_bytes, {&into, 1});
  if (!valid.ok()) return Ready(std::move(valid));
  return Start(
      scope_, transfers_.Read(offset_bytes, std::move(into), /*spread=*/false));
}

Future<Status> PrivateVolume::Write(uint64_t offset_bytes,
                                    std::vector<Buffer> parts) {
  Status valid = disk::CheckRequest(*this, offset_bytes, parts);
  if (!valid.ok()) return Ready(std::move(valid));
  return Start(scope_,
               Summarize(transfers_.Write(offset_bytes, std::move(parts))));
}

Future<Status> PrivateVolume::Flush() {
  return Start(scope_, Summarize(transfers_.Flush()));
}

}  // namespace covey::volume
