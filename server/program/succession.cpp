#include "server/program/succession.h"

#include <fcntl.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <bit>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>
#include <thread>
#include "io/base/environment.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "io/crypto/secret.h"
#include "server/program/program.h"

namespace diskport {
namespace {

// A program refuses an estate of another version, so any change to what one holds must raise this,
// and go on reading the version of the last release.
constexpr int kEstateVersion = 1;
// This has the descriptor of a file that describes the estate.
constexpr const char* kEstateVariable = "DISKPORT_ESTATE";
constexpr std::array kDeferredSignals{SIGTERM, SIGINT, SIGHUP};

struct Succession {
  StartKind start = StartKind::kFresh;
  // The command line and the path by which the server was first started.
  std::vector<std::string> words;
  std::string program;
};

Succession& succession() {
  static Succession state;
  return state;
}

std::atomic<uint64_t>& deferred_signals() {
  static std::atomic<uint64_t> bits = 0;
  return bits;
}

void mask_deferred_signals(int how) {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : kDeferredSignals) sigaddset(&signals, signal);
  pthread_sigmask(how, &signals, nullptr);
}

UniqueFd describe_estate(const Estate& estate, StartKind start) {
  std::vector<std::string> words;
  std::ranges::transform(succession().words, std::back_inserter(words), percent_encoded);
  nlohmann::json things = nlohmann::json::array();
  for (const auto& [name, heirloom] : estate)
    things.push_back({percent_encoded(name),
                      start == StartKind::kRehearsal ? -1 : heirloom.fd.get(),
                      percent_encoded(heirloom.text)});
  const std::string text = nlohmann::json{
      {"version", kEstateVersion},
      {"start", start},
      {"program", percent_encoded(succession().program)},
      {"words", words},
      {"things", things}}.dump();
  UniqueFd file(memfd_create("estate", MFD_CLOEXEC));
  if (!file || pwrite(file.get(), text.data(), text.size(), 0) != std::ssize(text))
    fail_system(errno, "cannot describe its state");
  return file;
}

void receive_estate(const UniqueFd& file) {
  std::string text(std::max<off_t>(lseek(file.get(), 0, SEEK_END), 0), '\0');
  std::ignore = pread(file.get(), text.data(), text.size(), 0);
  const nlohmann::json described = nlohmann::json::parse(text);
  if (described.at("version") != kEstateVersion)
    fail(EPROTO, "this version cannot take over from that one; restart the server");
  Estate estate;
  for (const nlohmann::json& thing : described.at("things")) {
    Heirloom heirloom{UniqueFd(thing.at(1).get<int>()),
                      percent_decoded(thing.at(2).get<std::string>())};
    if (heirloom.fd) fcntl(heirloom.fd.get(), F_SETFD, FD_CLOEXEC);
    estate.emplace(percent_decoded(thing.at(0).get<std::string>()), std::move(heirloom));
  }
  explicit_bzero(text.data(), text.size());
  exchange_inheritance(std::move(estate));
  succession().program = percent_decoded(described.at("program").get<std::string>());
  succession().words = described.at("words");
  for (std::string& word : succession().words) word = percent_decoded(word);
  succession().start = described.at("start");
}

// Returns the errno value with which it has failed.
int try_to_become(const std::string& path, const Estate& estate, StartKind start) {
  const UniqueFd described = describe_estate(estate, start);
  fcntl(described.get(), F_SETFD, 0);
  for (const auto& [name, heirloom] : estate) fcntl(heirloom.fd.get(), F_SETFD, 0);
  Program program{.words = succession().words, .name = succession().words.front()};
  program.words.front() = path;
  program.variables.push_back(fmt::format("{}={}", kEstateVariable, described.get()));
  mask_deferred_signals(SIG_BLOCK);
  for (const int signal : kDeferredSignals) {
    if ((deferred_signals().fetch_and(~(uint64_t{1} << signal)) >> signal & 1) != 0)
      std::ignore = std::raise(signal);
  }
  return program.replace_this_one();
}

[[noreturn]] void become_old_program(Estate estate, const std::string& cause) {
  log::error("the upgrade has failed, so the old program goes on: {}", cause);
  estate.emplace("failure", Heirloom{.text = cause});
  const int error = try_to_become(path_of_descriptor(estate.find("old program")->second.fd.get()),
                                  estate, StartKind::kFallback);
  log::error("cannot start the old program either: {}", errno_text(error));
  _exit(1);
}

}  // namespace

void note_start(std::span<const char* const> words) {
  succession().words.assign(words.begin(), words.end());
  const std::string descriptor = environment_variable(kEstateVariable);
  if (descriptor.empty()) {
    std::error_code ignored;
    succession().program =
        std::filesystem::absolute(std::bit_cast<const char*>(getauxval(AT_EXECFN)), ignored);
    return;
  }
  unsetenv(kEstateVariable);  // NOLINT(concurrency-mt-unsafe): there is no other thread yet
  forbid_core_files();
  receive_estate(
      UniqueFd(static_cast<int>(parse_number(descriptor, STDERR_FILENO + 1, INT32_MAX))));
  prctl(PR_SET_NAME, std::filesystem::path(succession().program).filename().c_str());
}

StartKind kind_of_start() { return succession().start; }

void rehearse(const Estate& estate, const std::atomic<bool>& is_cancelled) {
  const UniqueFd described = describe_estate(estate, StartKind::kRehearsal);
  const UniqueFd nowhere(open("/dev/null", O_RDWR | O_CLOEXEC));
  CapturedOutput output;
  Program program{
      .words = succession().words,
      .variables = {fmt::format("{}={}", kEstateVariable, described.get()), "NOTIFY_SOCKET="},
      .input = nowhere.get(),
      .output = output.fd(),
      .errors = output.fd(),
      .passed = described.get()};
  program.words.front() = succession().program;
  const pid_t child = program.start();
  int status = 0;
  while (waitpid(child, &status, WNOHANG) == 0) {
    if (is_cancelled) kill(child, SIGKILL);
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
  // Any program can exit with 0.
  const std::string printed = output.take();
  const std::vector<std::string_view> lines = split(printed, "\n");
  if (status == 0 && !lines.empty() && lines.back() == kRehearsalPassed) return;
  fail(EIO, "{} cannot take over: {}", succession().program,
       lines.empty() ? fmt::format("it has ended with the status {}", exit_code_in(status))
                     : std::string(lines.back()));
}

void defer_signals() {
  deferred_signals() = 0;
  for (const int signal : kDeferredSignals)
    std::ignore =
        std::signal(signal, [](int number) { deferred_signals() |= uint64_t{1} << number; });
}

void hand_over(Estate estate, UniqueFd report) {
  estate.emplace("report", Heirloom{.fd = std::move(report)});
  estate.emplace("old program",
                 Heirloom{.fd = UniqueFd(open("/proc/self/exe", O_PATH | O_CLOEXEC))});
  const int error = try_to_become(succession().program, estate, StartKind::kTakeover);
  become_old_program(std::move(estate),
                     fmt::format("{}: {}", succession().program, errno_text(error)));
}

void complete_takeover() {
  const std::optional<Heirloom> failure = inherited("failure");
  const std::optional<Heirloom> report = inherited("report");
  for (auto& [name, heirloom] : exchange_inheritance({}))
    explicit_bzero(heirloom.text.data(), heirloom.text.size());
  succession().start = StartKind::kFresh;
  mask_deferred_signals(SIG_UNBLOCK);
  if (!failure) log::info("upgraded");
  if (report) report_upgrade(report->fd, failure ? failure->text : "");
}

void fall_back(const std::string& cause) {
  if (succession().start == StartKind::kTakeover)
    become_old_program(exchange_inheritance({}), cause);
}

void report_upgrade(const UniqueFd& report, const std::string& failure) {
  const std::string line = nlohmann::json{{"failure", percent_encoded(failure)}}.dump() + "\n";
  send(report.get(), line.data(), line.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
}

}  // namespace diskport
