// Between nutpie and a graph that AOTInductor has compiled. None of it needs Python or its lock.
// `bridge.py` builds and calls it.

#include <ATen/Parallel.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <torch/csrc/inductor/aoti_runner/model_container_runner_cpu.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <memory>
#include <thread>

namespace {

using Runner = torch::inductor::AOTIModelContainerRunnerCpu;

// See `sampler/chains.py`.
constexpr int kOutside = 1;

// A runner serves one thread at a time. Each has a cache line to itself.
struct alignas(64) Slot {
  std::unique_ptr<Runner> runner;
  std::atomic<bool> is_busy{false};
};
using Graph = std::vector<Slot>;

// A graph with its constants.
struct Density {
  Graph* graph;
  // For each slot: the vector, and then the constants.
  std::vector<std::vector<at::Tensor>> inputs;
  // A ring of the latest points that had no density.
  double* outside;
  int64_t capacity;
  std::atomic<int64_t> num_outside{0};
};

thread_local std::string last_error;

// Holds a free slot. A thread keeps to the one that it had, whose memory is in its cache.
class Lease {
 public:
  explicit Lease(Graph& graph) : graph_(graph) {
    thread_local size_t favourite = 0;
    for (place = favourite % graph.size(); graph[place].is_busy.exchange(true); place = (place + 1) % graph.size()) {
      std::this_thread::yield();
    }
    favourite = place;
  }
  ~Lease() { graph_[place].is_busy = false; }
  size_t place;

 private:
  Graph& graph_;
};

}  // namespace

extern "C" {

const char* boundcorr_error() { return last_error.c_str(); }

// A graph is never freed, as a library with thread-local data cannot safely be unloaded.
void* boundcorr_load(const char* path, int64_t num_slots) {
  try {
    auto graph = std::make_unique<Graph>(num_slots);
    for (auto& slot : *graph) {
      slot.runner = std::make_unique<Runner>(path, 1, /*run_single_threaded=*/true);
    }
    return graph.release();
  } catch (const std::exception& error) {
    last_error = error.what();
    return nullptr;
  }
}

// Each row of `constants` has a flat tensor's address, its length and its ScalarType.
void* boundcorr_bind(Graph* graph, int64_t size, const int64_t (*constants)[3], int64_t num_constants, double* outside,
                     int64_t capacity) {
  auto* density = new Density{graph, {}, outside, capacity};
  for (size_t slot = 0; slot < graph->size(); ++slot) {
    auto& inputs = density->inputs.emplace_back();
    inputs.push_back(at::empty({size}, at::kDouble));
    for (int64_t k = 0; k < num_constants; ++k) {
      const auto [address, length, type] = constants[k];
      inputs.push_back(at::from_blob(reinterpret_cast<void*>(address), {length}, static_cast<at::ScalarType>(type)));
    }
  }
  return density;
}

void boundcorr_release(Density* density) { delete density; }

// The graph's one output has the gradient, and then the log density.
int boundcorr_density(size_t size, const double* point, double* gradient, double* value, Density* density) {
  try {
    at::internal::lazy_init_num_threads();  // a new thread learns that torch is held to one
    at::AutoDispatchBelowADInplaceOrView without_autograd;
    Lease lease(*density->graph);
    auto& inputs = density->inputs[lease.place];
    std::copy_n(point, size, inputs[0].data_ptr<double>());
    const at::Tensor output = (*density->graph)[lease.place].runner->run(inputs)[0];
    const double* results = output.data_ptr<double>();
    if (std::all_of(results, results + size + 1, [](double result) { return std::isfinite(result); })) {
      std::copy_n(results, size, gradient);
      *value = results[size];
      return 0;
    }
  } catch (const std::exception&) {
    // Pyro is run at this point afterwards. If the error is the model's own, it is raised then.
  }
  std::copy_n(point, size, density->outside + (density->num_outside++ % density->capacity) * size);
  return kOutside;
}

}  // extern "C"
