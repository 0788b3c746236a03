// A Status on the wire.
#pragma once

#include <cerrno>

#include "base/status.h"
#include "proto/session.pb.h"

namespace covey::model {

inline proto::Error ToProto(const Status& error) {
  proto::Error result;
  result.set_number(ErrnoOf(error));
  result.set_message(MessageOf(error));
  return result;
}

inline Status FromProto(const proto::Error& error) {
  const bool known = error.number() > 0 && error.number() <= EHWPOISON;
  return PosixError(known ? static_cast<int>(error.number()) : EIO,
                    error.message());
}

// A reply is any message with a field called `error`.
template <typename Reply>
Reply Pack(StatusOr<Reply> result) {
  if (result.ok()) return *std::move(result);
  Reply reply;
  *reply.mutable_error() = ToProto(result.status());
  return reply;
}

template <typename Reply>
StatusOr<Reply> Unpack(Reply reply) {
  if (reply.has_error()) return FromProto(reply.error());
  return reply;
}

}  // namespace covey::model
