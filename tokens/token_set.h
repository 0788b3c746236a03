#pragma once

#include <array>
#include <cstdint>
#include <initializer_list>
#include <iosfwd>
#include <string>

namespace covey::tokens {

// The right to cache or change one aspect of one inode. The values are on the
// wire. docs/architecture.md says what each protects.
enum class Token : uint8_t {
  kExist,
  kIoExcl,
  kIo,
  kPageClean,
  kPageDirty,
  kName,
  kAttr,
  kTimes,
  kSize,
  kExtent,
  kDmapi,
};
constexpr int kTokenCount = 11;

constexpr std::array<Token, kTokenCount> kAllTokens = [] {
  std::array<Token, kTokenCount> all{};
  for (int i = 0; i < kTokenCount; i++) all.at(i) = static_cast<Token>(i);
  return all;
}();

// Two nodes conflict unless both read or both shared-write. Write includes both
// of those, so levels combine as bits do.
enum class Level : uint8_t { kNone, kRead, kSharedWrite, kWrite };

const char* NameOf(Token token);
const char* NameOf(Level level);

// A level for each token.
class TokenSet {
 public:
  constexpr TokenSet() = default;
  constexpr TokenSet(Level level, std::initializer_list<Token> tokens) {
    for (const Token token : tokens) {
      bits_ |= static_cast<uint32_t>(level) << Shift(token);
    }
  }
  static constexpr TokenSet FromBits(uint32_t bits) {
    TokenSet set;
    set.bits_ = bits & kAllBits;
    return set;
  }
  static constexpr TokenSet All() { return FromBits(kAllBits); }

  constexpr uint32_t bits() const { return bits_; }
  constexpr bool empty() const { return bits_ == 0; }
  constexpr Level operator[](Token token) const {
    return static_cast<Level>((bits_ >> Shift(token)) & 3);
  }
  constexpr bool Has(Token token) const {
    return (*this)[token] != Level::kNone;
  }
  constexpr bool Covers(TokenSet other) const {
    return (other - *this).empty();
  }
  constexpr bool Touches(TokenSet other) const { return !Only(other).empty(); }

  // This set's levels, for the tokens that `other` has, or for the rest.
  constexpr TokenSet Only(TokenSet other) const {
    return *this & other.AtWrite();
  }
  constexpr TokenSet Except(TokenSet other) const {
    return *this - other.AtWrite();
  }
  // The same tokens at write level.
  constexpr TokenSet AtWrite() const {
    return FromBits(((bits_ | (bits_ >> 1)) & kLowBits) * 3);
  }
  // Those that are at write level already.
  constexpr TokenSet Written() const {
    return FromBits((bits_ & (bits_ >> 1) & kLowBits) * 3);
  }
  // Those that are at read level or above, at read level.
  constexpr TokenSet Readable() const { return FromBits(bits_ & kLowBits); }
  // The most that another node may have while one has this set.
  constexpr TokenSet LeavesOthers() const {
    return All().Except(*this) | (*this - Written());
  }

  friend constexpr TokenSet operator|(TokenSet a, TokenSet b) {
    return FromBits(a.bits_ | b.bits_);
  }
  friend constexpr TokenSet operator&(TokenSet a, TokenSet b) {
    return FromBits(a.bits_ & b.bits_);
  }
  friend constexpr TokenSet operator-(TokenSet a, TokenSet b) {
    return FromBits(a.bits_ & ~b.bits_);
  }
  friend constexpr bool operator==(TokenSet, TokenSet) = default;

  std::string ToString() const;
  friend void PrintTo(TokenSet set, std::ostream* out);

 private:
  static constexpr uint32_t kAllBits = (1U << (2 * kTokenCount)) - 1;
  static constexpr uint32_t kLowBits = kAllBits / 3;
  static constexpr int Shift(Token token) {
    return 2 * static_cast<int>(token);
  }

  uint32_t bits_ = 0;
};

template <typename... Tokens>
constexpr TokenSet Read(Tokens... tokens) {
  return {Level::kRead, {tokens...}};
}
template <typename... Tokens>
constexpr TokenSet SharedWrite(Tokens... tokens) {
  return {Level::kSharedWrite, {tokens...}};
}
template <typename... Tokens>
constexpr TokenSet Write(Tokens... tokens) {
  return {Level::kWrite, {tokens...}};
}

// The tokens that guard file data. A node may wait for an inode's other tokens
// while it holds these, and never the reverse. So a request for the others
// never queues behind one for these, and each kind has its own lane.
constexpr TokenSet kDataTokens =
    Write(Token::kIo, Token::kPageClean, Token::kPageDirty);

// The tokens that guard a file's map. At shared-write a node knows only its own
// part of that, so it never moves between this level and another: it returns
// the token, and is granted it afresh.
constexpr TokenSet kMapTokens = Write(Token::kSize, Token::kExtent);

// What stat() needs.
constexpr TokenSet kAttributeTokens =
    Read(Token::kAttr, Token::kTimes, Token::kSize);

// What a client has for an inode that it has just created.
constexpr TokenSet kCreatorTokens =
    TokenSet::All() - SharedWrite(Token::kExist, Token::kIoExcl, Token::kDmapi);

enum class Lane : uint8_t { kMetadata, kData };
constexpr Lane LaneOf(TokenSet needs) {
  return needs.Touches(kDataTokens) ? Lane::kData : Lane::kMetadata;
}

}  // namespace covey::tokens
