#include "server/tls/certificate_file.h"

#include <fmt/chrono.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include <algorithm>

namespace diskport {
namespace {

std::string date_text(const ASN1_TIME* time) {
  std::tm parts{};
  ASN1_TIME_to_tm(time, &parts);
  return fmt::format("{:%Y-%m-%d %H:%M} UTC", parts);
}

}  // namespace

CertificateFile::CertificateFile(std::filesystem::path path) : path_(std::move(path)) {
  const CHandle<BIO, BIO_free> file(BIO_new_file(path_.c_str(), "r"));
  while (X509* next = file ? PEM_read_bio_X509(file.get(), nullptr, nullptr, nullptr) : nullptr) {
    certificates_.emplace_back(next);
  }
  ERR_clear_error();
}

bool CertificateFile::has_weak_key() const {
  constexpr int kSecurityBitsOfRsa2048 = 112;
  return std::ranges::any_of(certificates_, [](const auto& certificate) {
    const EVP_PKEY* key = X509_get0_pubkey(certificate.get());
    return key != nullptr && EVP_PKEY_get_security_bits(key) < kSecurityBitsOfRsa2048;
  });
}

std::string CertificateFile::validity_problem() const {
  for (const auto& certificate : certificates_) {
    const ASN1_TIME* start = X509_get0_notBefore(certificate.get());
    const ASN1_TIME* end = X509_get0_notAfter(certificate.get());
    if (X509_cmp_current_time(end) < 0) {
      return fmt::format("{}: a certificate in it expired on {}; renew it and reload",
                         path_.native(), date_text(end));
    }
    if (X509_cmp_current_time(start) > 0) {
      return fmt::format(
          "{}: a certificate in it is not valid until {}; check this machine's clock",
          path_.native(), date_text(start));
    }
  }
  return "";
}

}  // namespace diskport
