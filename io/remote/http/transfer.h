#pragma once

#include <array>
#include <exception>

#include "io/base/c_handle.h"
#include "io/remote/http/curl.h"
#include "io/remote/http/message.h"
#include "io/remote/remote_options.h"

namespace diskport {

// One request and its reply, as a handle of libcurl. It follows no redirect.
class Transfer {
 public:
  // An empty `range` asks for the whole body. `name` is for messages, and must outlive the object.
  Transfer(const std::string& name, const HttpRequest& request, HostRange range,
           const RemoteOptions& options, BodyReader& reader);
  Transfer(const Transfer&) = delete;
  Transfer& operator=(const Transfer&) = delete;

  CURL* handle() const { return handle_.get(); }
  // Returns how much of a successful reply's body has come so far.
  uint64_t received() const { return received_; }
  // Returns the reply, given libcurl's result. Throws TransientFailure if there is no complete
  // reply and another attempt may get one.
  HttpReply finish(CURLcode result);

 private:
  static void free_handle(CURL* handle) { curl().curl_easy_cleanup(handle); }
  static void free_list(curl_slist* list) { curl().curl_slist_free_all(list); }

  template <typename Value>
  void set(CURLoption option, Value value);
  void add_header(const std::string& line);
  void set_credentials(const HttpRequest& request);
  void set_authorities(const RemoteOptions& options);

  template <bool (Transfer::*kTake)(std::string_view)>
  static size_t on_bytes(char* data, size_t size, size_t count, void* self);
  bool take_header(std::string_view line);
  bool take_body(std::string_view bytes);
  void begin_body();
  [[noreturn]] void fail_for(CURLcode result) const;

  enum class Body : uint8_t { kNotBegun, kWanted, kUnwanted };

  const std::string& name_;
  BodyReader& reader_;
  HttpReply reply_;
  size_t header_bytes_ = 0;
  Body body_ = Body::kNotBegun;
  uint64_t received_ = 0;
  std::exception_ptr failure_;
  std::array<char, CURL_ERROR_SIZE> error_text_{};
  CHandle<curl_slist, free_list> headers_;
  const CHandle<CURL, free_handle> handle_{allocated(curl().curl_easy_init())};
};

}  // namespace diskport
