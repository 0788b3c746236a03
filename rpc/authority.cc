#include "rpc/authority.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/rand.h>
#include <openssl/x509v3.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <functional>
#include <memory>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace covey::rpc {
namespace {

template <typename T, auto kFree>
using Owned = std::unique_ptr<T, decltype([](T* owned) { kFree(owned); })>;
using Bio = Owned<BIO, BIO_free>;
using Certificate = Owned<X509, X509_free>;
using Key = Owned<EVP_PKEY, EVP_PKEY_free>;

constexpr char kEarliestTime[] = "19500101000000Z";
constexpr char kLatestTime[] = "99991231235959Z";  // RFC 5280's "never".
constexpr int kSerialBits = 127;
constexpr size_t kMaxCommonNameBytes = 64;
// Both ends of a connection must agree on these.
constexpr unsigned char kSecretSalt[] = "covey shared secret 1";
constexpr int kSecretRounds = 20'000;
constexpr size_t kSecretNameDigits = 16;

using Bits256 = std::array<unsigned char, 32>;

std::string Hex(const Bits256& bits) {
  return absl::BytesToHexString(
      {reinterpret_cast<const char*>(bits.data()), bits.size()});
}

struct Extension {
  int id;
  std::string value;
};

Status OpenSslError(int error, const char* what) {
  const char* reason = ERR_reason_error_string(ERR_peek_error());
  ERR_clear_error();
  return PosixError(
      error, absl::StrCat(what, ": ", reason != nullptr ? reason : "invalid"));
}

bool SetSubject(X509* certificate, const char* role, std::string_view name) {
  std::string text = absl::StrCat("Covey ", role, " ", std::string(name))
                         .substr(0, kMaxCommonNameBytes);
  std::ranges::replace_if(text, std::not_fn(absl::ascii_isprint), '?');
  return X509_NAME_add_entry_by_NID(
             X509_get_subject_name(certificate), NID_commonName, MBSTRING_ASC,
             reinterpret_cast<const unsigned char*>(text.c_str()), -1, -1,
             0) == 1;
}

bool SetRandomSerial(X509* certificate) {
  const Owned<BIGNUM, BN_free> serial(BN_new());
  return serial &&
         BN_rand(serial.get(), kSerialBits, BN_RAND_TOP_ONE,
                 BN_RAND_BOTTOM_ANY) == 1 &&
         BN_to_ASN1_INTEGER(serial.get(), X509_get_serialNumber(certificate)) !=
             nullptr;
}

// A new key, and a certificate for it that is not yet signed.
struct Identity {
  Key key;
  Certificate certificate;
};

StatusOr<Identity> MakeIdentity(const char* role, std::string_view name,
                                Key key = Key(EVP_EC_gen("P-256"))) {
  Identity made{std::move(key), Certificate(X509_new())};
  X509* x509 = made.certificate.get();
  const bool ok =
      made.key && made.certificate &&
      X509_set_version(x509, X509_VERSION_3) == 1 && SetRandomSerial(x509) &&
      SetSubject(x509, role, name) &&
      ASN1_TIME_set_string_X509(X509_getm_notBefore(x509), kEarliestTime) ==
          1 &&
      ASN1_TIME_set_string_X509(X509_getm_notAfter(x509), kLatestTime) == 1 &&
      X509_set_pubkey(x509, made.key.get()) == 1;
  if (!ok) return OpenSslError(EIO, "cannot make a certificate");
  return made;
}

Status Sign(X509* certificate, const Identity& issuer,
            std::initializer_list<Extension> extensions) {
  X509V3_CTX context = {};
  X509V3_set_ctx(&context, issuer.certificate.get(), certificate, nullptr,
                 nullptr, 0);
  bool ok =
      X509_set_issuer_name(
          certificate, X509_get_subject_name(issuer.certificate.get())) == 1;
  for (const auto& [id, value] : extensions) {
    const Owned<X509_EXTENSION, X509_EXTENSION_free> extension(
        X509V3_EXT_conf_nid(nullptr, &context, id, value.c_str()));
    ok = ok && extension && X509_add_ext(certificate, extension.get(), -1) == 1;
  }
  const bool hashes_itself = EVP_PKEY_is_a(issuer.key.get(), "ED25519") == 1;
  ok = ok && X509_sign(certificate, issuer.key.get(),
                       hashes_itself ? nullptr : EVP_sha256()) > 0;
  return ok ? OkStatus() : OpenSslError(EIO, "cannot sign a certificate");
}

std::string ContentsOf(const Bio& bio) {
  char* data = nullptr;
  const auto size = static_cast<size_t>(BIO_get_mem_data(bio.get(), &data));
  return {data, size};
}

Status WritePem(const Identity& identity, std::string& certificate_pem,
                std::string& private_key_pem) {
  const Bio certificate(BIO_new(BIO_s_mem()));
  const Bio key(BIO_new(BIO_s_mem()));
  if (!certificate || !key ||
      PEM_write_bio_X509(certificate.get(), identity.certificate.get()) != 1 ||
      PEM_write_bio_PrivateKey(key.get(), identity.key.get(), nullptr, nullptr,
                               0, nullptr, nullptr) != 1) {
    return OpenSslError(EIO, "cannot encode a certificate");
  }
  certificate_pem = ContentsOf(certificate);
  private_key_pem = ContentsOf(key);
  return OkStatus();
}

StatusOr<Identity> ReadPem(const Authority& authority) {
  // Without this, text that claims to be encrypted would prompt on the
  // terminal.
  pem_password_cb* no_password = [](char*, int, int, void*) { return -1; };
  const Bio key(BIO_new_mem_buf(authority.private_key_pem.c_str(), -1));
  const Bio certificate(BIO_new_mem_buf(authority.certificate_pem.c_str(), -1));
  Identity read{
      Key(PEM_read_bio_PrivateKey(key.get(), nullptr, no_password, nullptr)),
      Certificate(
          PEM_read_bio_X509(certificate.get(), nullptr, no_password, nullptr))};
  if (!read.key || !read.certificate ||
      X509_check_private_key(read.certificate.get(), read.key.get()) != 1) {
    return OpenSslError(EINVAL,
                        "the cluster's certificate authority is damaged");
  }
  return read;
}

StatusOr<Authority> SignAuthority(const Identity& self) {
  RETURN_IF_ERROR(Sign(self.certificate.get(), self,
                       {{NID_basic_constraints, "critical,CA:TRUE,pathlen:0"},
                        {NID_key_usage, "critical,keyCertSign"},
                        {NID_subject_key_identifier, "hash"}}));
  Authority authority;
  RETURN_IF_ERROR(
      WritePem(self, authority.certificate_pem, authority.private_key_pem));
  return authority;
}

StatusOr<Credentials> Certify(const Authority& authority, std::string_view name,
                              const std::string& host_name) {
  ASSIGN_OR_RETURN(const Identity issuer, ReadPem(authority));
  ASSIGN_OR_RETURN(const Identity node, MakeIdentity("node", name));
  RETURN_IF_ERROR(Sign(node.certificate.get(), issuer,
                       {{NID_basic_constraints, "critical,CA:FALSE"},
                        {NID_key_usage, "critical,digitalSignature"},
                        {NID_ext_key_usage, "serverAuth,clientAuth"},
                        {NID_authority_key_identifier, "keyid"},
                        {NID_subject_alt_name, "DNS:" + host_name}}));
  Credentials credentials{.authority_pem = authority.certificate_pem,
                          .host_name = host_name};
  RETURN_IF_ERROR(
      WritePem(node, credentials.certificate_pem, credentials.private_key_pem));
  return credentials;
}

}  // namespace

StatusOr<Authority> MakeAuthority(std::string_view cluster_name) {
  ASSIGN_OR_RETURN(const Identity self, MakeIdentity("cluster", cluster_name));
  return SignAuthority(self);
}

StatusOr<Credentials> SignNode(const Authority& authority,
                               std::string_view node_name) {
  return Certify(authority, node_name, kCertifiedHostName);
}

// Each holder makes the same authority. Its host name lets a server that has
// several secrets choose the caller's.
StatusOr<Credentials> CredentialsFromSecret(std::string_view secret) {
  Bits256 key = {};
  if (PKCS5_PBKDF2_HMAC(secret.data(), static_cast<int>(secret.size()),
                        kSecretSalt, sizeof kSecretSalt - 1, kSecretRounds,
                        EVP_sha256(), key.size(), key.data()) != 1) {
    return OpenSslError(EIO, "cannot derive a key");
  }
  const std::string name = Fingerprint(Hex(key)).substr(0, kSecretNameDigits);
  ASSIGN_OR_RETURN(
      const Identity self,
      MakeIdentity("secret", name,
                   Key(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr,
                                                    key.data(), key.size()))));
  ASSIGN_OR_RETURN(const Authority authority, SignAuthority(self));
  return Certify(authority, name, name + ".covey.invalid");
}

std::string NewSecret() {
  Bits256 bits = {};
  COVEY_CHECK(RAND_bytes(bits.data(), bits.size()) == 1);
  return Hex(bits);
}

bool IsSameSecret(std::string_view a, std::string_view b) {
  const std::string of_a = Fingerprint(a);
  return CRYPTO_memcmp(of_a.data(), Fingerprint(b).data(), of_a.size()) == 0;
}

std::string Fingerprint(std::string_view bytes) {
  Bits256 digest = {};
  COVEY_CHECK(EVP_Digest(bytes.data(), bytes.size(), digest.data(), nullptr,
                         EVP_sha256(), nullptr) == 1);
  return Hex(digest);
}

}  // namespace covey::rpc
