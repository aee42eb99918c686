#include "server/metrics/endpoint.h"

#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <sstream>

#include "io/base/log.h"

namespace diskport {
namespace {

namespace http = boost::beast::http;

constexpr size_t kMaxScrapers = 32;
constexpr size_t kMaxRequestSize = 8 * kKiB;
constexpr std::chrono::seconds kScrapeTimeout{10};
constexpr unsigned kHttpVersion = 11;  // HTTP/1.1

// Returns the HTTP response, or nothing if the request's header is not complete yet.
std::optional<std::string> response_to(ConstBytes received,
                                       const std::function<std::string()>& render) {
  http::request_parser<http::empty_body> parser;
  boost::beast::error_code error;
  parser.put(boost::asio::buffer(received.data(), received.size()), error);
  if (error == http::error::need_more && received.size() < kMaxRequestSize) return std::nullopt;

  http::response<http::string_body> response(http::status::ok, kHttpVersion);
  response.set(http::field::content_type, "text/plain; version=0.0.4; charset=utf-8");
  response.keep_alive(false);
  const auto target = parser.get().target();
  if (error) {
    response.result(http::status::bad_request);
  } else if (parser.get().method() != http::verb::get) {
    response.result(http::status::method_not_allowed);
  } else if (target.substr(0, target.find('?')) != "/metrics") {
    response.result(http::status::not_found);
    response.body() = "The metrics are at /metrics.\n";
  } else {
    response.body() = render();
  }
  response.prepare_payload();
  std::ostringstream text;
  text << response;
  return text.str();
}

}  // namespace

void MetricsEndpoint::listen(std::unique_ptr<Listener> listener) {
  acceptors_.emplace_back(loop_, std::move(listener),
                          [this](UniqueFd fd) { run_connection(std::move(fd)); });
}

Detached MetricsEndpoint::run_connection(UniqueFd fd) {
  // The oldest connection is closed, so that idle ones cannot lock out a real scraper.
  if (scrapers_.size() >= kMaxScrapers) scrapers_.front().abort();
  auto socket = scrapers_.end();
  try {
    socket = scrapers_.emplace(scrapers_.end(), loop_, std::move(fd));
    Timer deadline(loop_);
    deadline.call_after(kScrapeTimeout, [socket] { socket->abort(); });
    co_await handle_request(*socket);
  } catch (const std::exception& error) {
    log::debug("metrics: {}", error.what());
  }
  if (socket != scrapers_.end()) scrapers_.erase(socket);
  scraper_closed_.notify_all();
}

Task<> MetricsEndpoint::handle_request(Socket& socket) {
  ByteVector request(kMaxRequestSize);
  std::optional<std::string> response;
  for (size_t received = 0; !response;) {
    const size_t got = co_await socket.receive_some(Bytes(request).subspan(received));
    if (got == 0) co_return;
    received += got;
    response = response_to(Bytes(request).first(received), render_);
  }
  co_await socket.send_bytes(as_bytes(*response));
}

Task<> MetricsEndpoint::stop() {
  for (Acceptor& acceptor : acceptors_) co_await acceptor.stop();
  for (Socket& socket : scrapers_) socket.abort();
  while (!scrapers_.empty()) co_await scraper_closed_.wait();
}

}  // namespace diskport
