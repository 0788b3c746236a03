#include "rpc/authority.h"

#include <openssl/pem.h>
#include <openssl/x509_vfy.h>

#include "tests/support/matchers.h"

namespace covey::rpc {
namespace {

using testing::FailsSaying;

constexpr time_t kYearSeconds = time_t{365} * 24 * 3600;

auto Parse(const std::string& pem) {
  const std::unique_ptr<BIO, int (*)(BIO*)> text(
      BIO_new_mem_buf(pem.c_str(), -1), BIO_free);
  return std::unique_ptr<X509, void (*)(X509*)>(
      PEM_read_bio_X509(text.get(), nullptr, nullptr, nullptr), X509_free);
}

bool Trusts(const Authority& authority, const Credentials& node, time_t now) {
  const std::unique_ptr<X509_STORE, void (*)(X509_STORE*)> store(
      X509_STORE_new(), X509_STORE_free);
  X509_STORE_add_cert(store.get(), Parse(authority.certificate_pem).get());
  const auto certificate = Parse(node.certificate_pem);
  const std::unique_ptr<X509_STORE_CTX, void (*)(X509_STORE_CTX*)> check(
      X509_STORE_CTX_new(), X509_STORE_CTX_free);
  X509_STORE_CTX_init(check.get(), store.get(), certificate.get(), nullptr);
  X509_STORE_CTX_set_flags(check.get(), X509_V_FLAG_X509_STRICT);
  X509_STORE_CTX_set_time(check.get(), 0, now);
  return X509_verify_cert(check.get()) == 1;
}

TEST(AuthorityTest, NoClockMakesACertificateInvalid) {
  ASSERT_OK_AND_ASSIGN(const Authority authority, MakeAuthority("media"));
  ASSERT_OK_AND_ASSIGN(const Credentials node, SignNode(authority, "a"));
  EXPECT_TRUE(Trusts(authority, node, 0));
  EXPECT_TRUE(Trusts(authority, node, time(nullptr)));
  EXPECT_TRUE(Trusts(authority, node, 5000 * kYearSeconds));
}

TEST(AuthorityTest, ClustersOfOneNameDoNotTrustEachOther) {
  ASSERT_OK_AND_ASSIGN(const Authority ours, MakeAuthority("media"));
  ASSERT_OK_AND_ASSIGN(const Authority theirs, MakeAuthority("media"));
  ASSERT_OK_AND_ASSIGN(const Credentials stranger, SignNode(theirs, "a"));
  EXPECT_FALSE(Trusts(ours, stranger, time(nullptr)));
}

TEST(AuthorityTest, AnyBytesWillDoForAName) {
  for (const std::string& name :
       {std::string(), std::string(300, 'n'), std::string("\xff\0,=/", 5)}) {
    ASSERT_OK_AND_ASSIGN(const Authority authority, MakeAuthority(name));
    ASSERT_OK_AND_ASSIGN(const Credentials node, SignNode(authority, name));
    EXPECT_TRUE(Trusts(authority, node, time(nullptr)));
  }
}

TEST(AuthorityTest, ADamagedAuthoritySignsNothing) {
  ASSERT_OK_AND_ASSIGN(const Authority good, MakeAuthority("media"));
  ASSERT_OK_AND_ASSIGN(const Authority other, MakeAuthority("media"));
  for (const Authority& bad :
       {Authority{}, Authority{good.certificate_pem, other.private_key_pem},
        Authority{good.certificate_pem.substr(0, 200), good.private_key_pem}}) {
    EXPECT_THAT(SignNode(bad, "a"), FailsSaying("damaged"));
  }
}

}  // namespace
}  // namespace covey::rpc
