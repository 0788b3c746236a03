#pragma once

#include <google/protobuf/text_format.h>

#include <string>

#include "base/status.h"

namespace covey::testing {

// The message that `text` spells out. Aborts if it is misspelt.
template <typename Message>
Message FromText(const std::string& text) {
  Message message;
  COVEY_CHECK(google::protobuf::TextFormat::ParseFromString(text, &message));
  return message;
}

}  // namespace covey::testing
