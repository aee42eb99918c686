#include "server/process/child.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <map>
#include <set>
#include <sstream>
#include <thread>

#include "server/program/program.h"

namespace diskport {
namespace {

// Returns the living descendants of this process that are in its session, except for `strangers`
// and their descendants.
std::set<pid_t> descendants(const std::set<pid_t>& strangers) {
  // Reading all of /proc is slow on a busy host, and a process without children has no descendants.
  if (siginfo_t ended{};
      waitid(P_ALL, 0, &ended, WEXITED | WNOHANG | WNOWAIT) != 0 && errno == ECHILD)
    return {};
  std::multimap<pid_t, pid_t> children;
  std::error_code ignored;
  for (std::filesystem::directory_iterator entry("/proc", ignored);
       entry != std::filesystem::end(entry); entry.increment(ignored)) {
    std::ifstream file(entry->path() / "stat");
    std::string line;
    pid_t id = 0;
    // The name of the program comes next, and it can contain any character.
    if (!(file >> id) || !std::getline(file, line, '\0')) continue;
    std::istringstream fields(line.substr(line.rfind(')') + 1));
    char state = 0;
    pid_t parent = 0;
    pid_t group = 0;
    pid_t session = 0;
    fields >> state >> parent >> group >> session;
    if (fields && state != 'Z' && !strangers.contains(id) && session == getsid(0))
      children.emplace(parent, id);
  }
  std::set<pid_t> found;
  for (std::vector<pid_t> parents{getpid()}; !parents.empty();) {
    const auto [first, last] = children.equal_range(parents.back());
    parents.pop_back();
    for (auto child = first; child != last; ++child) {
      if (found.insert(child->second).second) parents.push_back(child->second);
    }
  }
  return found;
}

}  // namespace

Child::Child(const std::string& shell_command, std::vector<std::string> variables)
    : inherited_(descendants({})) {
  // A process whose parent has exited must remain a descendant, so that terminate() finds it.
  prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0);
  id_ =
      Program{.words = {"/bin/sh", "-c", shell_command}, .variables = std::move(variables)}.start();
}

void Child::terminate() {
  constexpr int kMaxScans = 100;
  ++terminations_;
  // The processes are stopped first, so that none can start another that the signal would miss.
  std::set<pid_t> stopped;
  for (int scan = 0; scan < kMaxScans; ++scan) {
    const size_t known = stopped.size();
    for (const pid_t id : descendants(inherited_)) {
      if (stopped.insert(id).second) kill(id, SIGSTOP);
    }
    if (stopped.size() == known) break;
  }
  // The shell itself may have left the session.
  if (!stopped.contains(id_) && !has_ended_) kill(id_, SIGTERM);
  for (const int signal : {SIGTERM, SIGCONT}) {
    for (const pid_t id : stopped) kill(id, signal);
  }
}

int Child::wait() {
  int status = 0;
  // This also reaps the orphans that have become children of this process.
  for (pid_t ended = 0; ended != id_;) {
    ended = static_cast<pid_t>(TEMP_FAILURE_RETRY(waitpid(-1, &status, 0)));
    if (ended < 0) return 1;
  }
  has_ended_ = true;
  while (terminations_ == 1 && !descendants(inherited_).empty())
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  return exit_code_in(status);
}

}  // namespace diskport
