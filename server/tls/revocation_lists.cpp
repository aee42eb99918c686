#include "server/tls/revocation_lists.h"

#include <openssl/x509v3.h>

#include "io/base/log.h"

namespace diskport {
namespace {

bool has_expired(const X509_CRL* list) {
  const ASN1_TIME* next_update = X509_CRL_get0_nextUpdate(list);
  return next_update != nullptr && X509_cmp_current_time(next_update) <= 0;
}

// An authority that has been given a new key keeps its name, so the key identifier counts too.
bool is_list_of(X509* authority, const X509_CRL* list) {
  if (X509_NAME_cmp(X509_CRL_get_issuer(list), X509_get_subject_name(authority)) != 0) return false;
  const CHandle<AUTHORITY_KEYID, AUTHORITY_KEYID_free> key(static_cast<AUTHORITY_KEYID*>(
      X509_CRL_get_ext_d2i(list, NID_authority_key_identifier, nullptr, nullptr)));
  const ASN1_OCTET_STRING* own = X509_get0_subject_key_id(authority);
  return !key || key->keyid == nullptr || own == nullptr ||
         ASN1_OCTET_STRING_cmp(key->keyid, own) == 0;
}

}  // namespace

void RevocationLists::add(PemFile& file) {
  for (auto& list : file.revocation_lists) {
    if (has_expired(list.get())) {
      log::warning(
          "{}: a list in it has expired, which shuts its authority's clients out; renew it and "
          "reload",
          file.path.native());
    }
    lists_.push_back(std::move(list));
  }
}

// Checks one certificate against every list. `issuer` is null if it is not known.
int RevocationLists::check(X509* certificate, X509* issuer) const {
  bool has_list = false;
  bool has_current_list = false;
  for (const auto& list : lists_) {
    // This also finds an entry that an indirect list has for another authority's certificate.
    if (X509_CRL_get0_by_cert(list.get(), nullptr, certificate) == 1)
      return X509_V_ERR_CERT_REVOKED;
    if (issuer == nullptr || !is_list_of(issuer, list.get())) continue;
    // A list that is damaged or out of date may be missing this certificate, so it is refused.
    if (X509_CRL_verify(list.get(), X509_get0_pubkey(issuer)) != 1)
      return X509_V_ERR_CRL_SIGNATURE_FAILURE;
    has_list = true;
    const bool is_delta = X509_CRL_get_ext_by_NID(list.get(), NID_delta_crl, -1) >= 0;
    has_current_list |= !is_delta && !has_expired(list.get());
  }
  return has_list && !has_current_list ? X509_V_ERR_CRL_HAS_EXPIRED : X509_V_OK;
}

int RevocationLists::check(X509_STORE_CTX* verified) const {
  constexpr int kMaxChainLength = 100;
  const STACK_OF(X509)* chain = X509_STORE_CTX_get0_chain(verified);
  // The verified chain ends at the first trusted authority. Those above it can be revoked too.
  std::vector<CHandle<X509, X509_free>> above;
  X509* certificate = sk_X509_value(chain, 0);
  for (int depth = 1; depth <= kMaxChainLength; ++depth) {
    X509* issuer = depth < sk_X509_num(chain) ? sk_X509_value(chain, depth) : nullptr;
    if (issuer == nullptr && X509_STORE_CTX_get1_issuer(&issuer, verified, certificate) == 1) {
      above.emplace_back(issuer);
    }
    const int result = check(certificate, issuer);
    if (result != X509_V_OK || issuer == nullptr || X509_cmp(issuer, certificate) == 0)
      return result;
    certificate = issuer;
  }
  return X509_V_OK;  // the authorities have signed each other in a cycle, and all are checked
}

}  // namespace diskport
